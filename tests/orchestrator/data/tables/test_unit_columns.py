"""Every way in which a table can state a unit is compared with the unit of the runs."""

import numpy as np
import pandas as pd
import pytest

from redouble import CampaignError, Curve, ExternalSimulator, Inputs, Surrogate
from redouble.orchestrator.data.tables.points import convert_points
from redouble.orchestrator.data.tables.reading import read_table
from redouble.orchestrator.data.tables.samples import attach_samples
from redouble.orchestrator.goals.calibration.measurements import Measurements
from redouble.orchestrator.storage.state import CampaignState
from support.campaigns import create_cheap_campaign

CURVE = Curve("y", [0, 1, 2], along="time")
UNITS = {"time": "min", "y": "m", "feed": "kg"}
MEASURED = {"output": "y", "at": [0, 1, 2], "value": [3, 2, 1], "sd": 0.1, "feed": 0.5}


def match_measurements(source):
    stored = Measurements.read(source, inputs=["feed"]).to_columns()  # as a journal keeps them
    return Measurements.read(stored, inputs=["feed"]).match_outputs(
        CURVE.entries, {"y": CURVE}, UNITS
    )


@pytest.mark.parametrize(
    ("column", "valid", "invalid"),
    [
        ("at_unit", "min", "h"),
        ("At Units", "minutes", "hours"),
        ("unit of at", "min", ["min", "min", "h"]),
        ("timeUnit", "min", "h"),
        ("unit", "m", "mm"),
        ("value_unit", "m", "mm"),
        ("y_unit", "m", "mm"),
        ("feed_unit", "kg", "g"),
    ],
)
def test_measurements_in_another_unit_are_rejected(column, valid, invalid):
    assert match_measurements(MEASURED | {column: valid}).outputs == CURVE.entries
    with pytest.raises(CampaignError, match="Units are never converted"):
        match_measurements(MEASURED | {column: invalid})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("output,at,value,sd\n,h,m,m\ny,1,2,1\n", "`at` of 'y' in h"),
        ("output,at [min],value,sd\n,h,m,m\ny,1,2,1\n", "both in min and in h"),
        ("output,at [min],value,sd,at_unit\ny,1,2,1,h\n", "both in min and in h"),
        ("output,at,value,sd,unit,sd_unit\ny,1,2,1,m,mm\n", "sd in the units of its value"),
        ("output,at,value,sd,x_unit\ny,1,2,1,h\n", "units for 'x'.*Rename it"),
        (
            "observableId\tmeasurement\ttime\ny\t2\t1\n",
            "It has: 'observableId', 'measurement', 'time'.*need the columns 'output' and 'value'",
        ),
    ],
)
def test_invalid_measurement_file_error_gives_cause(text, cause, tmp_path):
    (tmp_path / "measured.csv").write_text(text)
    with pytest.raises(CampaignError, match=cause):
        match_measurements(tmp_path / "measured.csv")


def test_calibration_checks_units_before_first_run(tmp_path):
    simulator = ExternalSimulator(
        inputs={"feed": (0, 1), "k": (0, 1)}, outputs=[CURVE], units=UNITS
    )
    options = {"goal": "calibration", "measurements": MEASURED | {"at_unit": "h"}}
    with pytest.raises(CampaignError, match="`at` of 'y' in h, but the runs have it in min"):
        create_cheap_campaign(simulator, tmp_path, **options).ask()


@pytest.mark.parametrize(
    "columns",
    [
        {"y_unit": "mm"},
        {"unit": "millimetres"},
        {"time_unit": "h"},
        {"unit_feed": "g"},
        {"y[1]_sd [mm]": 1.0},
        {"y[1]_sd": 1.0, "y[1]_sd_unit": "mm"},
    ],
)
def test_tell_and_import_reject_runs_in_another_unit(columns, tmp_path):
    simulator = ExternalSimulator(inputs={"feed": (0, 1)}, outputs=[CURVE], units=UNITS)
    campaign = create_cheap_campaign(simulator, tmp_path / "told")
    runs = campaign.ask().assign(**dict.fromkeys(CURVE.entries, 1.0) | columns)
    with pytest.raises(CampaignError, match="never converted"):
        campaign.tell(runs)
    with pytest.raises(CampaignError, match="never converted"):
        create_cheap_campaign(simulator, tmp_path / "existing", runs=runs).ask()


def test_unit_column_scales_seconds_and_must_be_unambiguous():
    table = read_table({"y": [1], "seconds": [2], "seconds_unit": "min"}, ["y", "seconds"])
    table.read_unit_columns([], ["y"])
    assert table.read_numbers(["seconds"], durations=["seconds"]).item() == 120
    with pytest.raises(CampaignError, match="could be about any of the outputs"):
        read_table({"y": [1], "z": [2], "unit": "mm"}, ["y", "z"]).read_unit_columns([], ["y", "z"])


@pytest.mark.parametrize("column", ["feed_unit", "unit"])
@pytest.mark.parametrize("convert", [dict, pd.DataFrame])
def test_samples_in_another_unit_are_rejected(column, convert):
    inputs = Inputs({"feed": (0, 1)})
    valid, invalid = (convert({"feed": [0.25, 0.5], column: unit}) for unit in ("kg", "g"))
    assert sorted(attach_samples(inputs, valid, UNITS).distribution.rows.ravel()) == [0.25, 0.5]
    with pytest.raises(CampaignError, match="'feed' is in g"):
        attach_samples(inputs, invalid, UNITS)


@pytest.mark.parametrize("headings", [("y", "y [mm]"), ("y [mm]", "y")])
def test_import_rejects_rescaled_runs_if_only_one_table_has_unit(headings, tmp_path):
    def import_tables(directory, factor, headings):
        feeds = np.random.default_rng(0).random((2, 6))
        tables = [
            pd.DataFrame({"feed": feed, heading: scale * (1 + 9 * feed)})
            for feed, heading, scale in zip(feeds, headings, (1, factor), strict=True)
        ]
        simulator = ExternalSimulator(inputs={"feed": (0, 1)}, outputs=["y"])
        create_cheap_campaign(simulator, tmp_path / directory, runs=tables).ask()
        return CampaignState.read(tmp_path / directory).imported_counts

    with pytest.raises(CampaignError, match=r"table 2.*only one of the two states its unit, mm"):
        import_tables("rescaled", 1000, headings)
    assert import_tables("same", 1, headings) == (12,)
    assert import_tables("stated", 1000, ["y [mm]"] * 2) == (12,)


@pytest.mark.parametrize(
    "heading", ["feed_unit", "Unit of feed", "feedUnits", "feed (unit)", "unit"]
)
def test_points_and_tables_have_the_same_unit_columns(heading):
    inputs = Inputs({"feed": (0, 1)})
    valid = pd.DataFrame({"feed": [0.25, 0.5, 0.75], heading: ["(kilograms)", None, "n/a"]})
    for read in (
        lambda frame: convert_points(frame, inputs, UNITS),
        lambda frame: attach_samples(inputs, frame, UNITS).distribution.rows,
    ):
        assert sorted(read(valid).ravel()) == [0.25, 0.5, 0.75]
        with pytest.raises(CampaignError, match="'feed' is in g, but so far it has been in kg"):
            read(valid.assign(**{heading: "g"}))


def test_tell_and_fit_reject_rescaled_results_if_only_one_table_has_unit(tmp_path):
    simulator = ExternalSimulator(inputs={"feed": (0, 1)}, outputs=["y"])
    campaign = create_cheap_campaign(simulator, tmp_path, initial_samples=16)
    batch = campaign.ask()[["index", "feed"]]
    first = batch[:6].assign(y=1 + batch["feed"])
    second = batch[6:12].assign(**{"y [mm]": 1000 * (1 + batch["feed"])})
    campaign.tell(first)
    with pytest.raises(CampaignError, match="only one of the two states its unit"):
        campaign.tell(second)
    with pytest.raises(CampaignError, match="only one of the two states its unit"):
        Surrogate.fit([first, second], ["feed"], ["y"])
    assert campaign.tell(second.assign(**{"y [mm]": 1 + batch["feed"]})).recorded == 6
