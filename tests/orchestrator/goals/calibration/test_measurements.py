"""Reading and validating tables of measurements."""

import numpy as np
import pandas as pd
import pytest

from redouble import Campaign, CampaignError, Curve, ExternalSimulator, Surrogate
from redouble.orchestrator.goals.calibration.measurements import Measurements
from support.campaigns import create_local_campaign
from support.commands import run_cli

TWO = {"output": ["lift", "drag"], "value": [1.5, 2.0]}
COVARIANCE = np.array([[4.0, 1.0], [1.0, 9.0]])


def test_spreadsheet_export_is_parsed(tmp_path):
    path = tmp_path / "measured.csv"
    path.write_text(
        "Wind tunnel\r\nOutput;Value [N];SD [N];note\r\nlift;1,5;0,1;x\r\n", "utf-8-sig"
    )
    measurements = Measurements.read(path)
    assert (measurements.outputs, *measurements.values, *measurements.sd) == (("lift",), 1.5, 0.1)
    assert Measurements.read(measurements.to_columns()).to_columns() == measurements.to_columns()


@pytest.mark.parametrize(
    "text",
    [
        "4 1\n1 9\n",
        "# from the fit\n4, 1\n1, 9",
        "drag,lift\n9,1\n1,4\n",
        ",lift,drag\ndrag,1,9\nlift,4,1\n",
        "output;lift;drag\nlift;4,0;1\ndrag;1;9,0\n",
    ],
)
def test_covariance_file_formats_are_parsed(tmp_path, text):
    (tmp_path / "c.csv").write_text(text)
    np.testing.assert_allclose(Measurements.read(TWO, tmp_path / "c.csv").covariance, COVARIANCE)


def test_labelled_covariance_is_read_by_name():
    frame = pd.DataFrame(COVARIANCE, TWO["output"], TWO["output"]).iloc[::-1]
    measurements = Measurements.read(TWO, frame)
    np.testing.assert_allclose(measurements.covariance, COVARIANCE)
    np.testing.assert_allclose(measurements.select_outputs(["d*"]).covariance, [[9]])


def test_curve_is_interpolated_between_entries():
    measured = {"output": ["gain", "gain", "mass"], "value": [1] * 3, "sd": [1] * 3}
    measurements = Measurements.read(measured | {"at": [2.25, 3, None]})
    matching = measurements.match_outputs(["cost", "gain[1]", "gain[2]", "gain[3]", "mass"])
    assert matching.outputs == ("gain[1]", "gain[2]", "gain[3]", "mass")
    squares = (np.array([1, 4, 9, 7])[matching.columns] * matching.weights).sum(1)
    assert squares.tolist() == [2.25**2, 9, 7]
    with pytest.raises(CampaignError, match=r"from 1 to 2, not 2\.25"):
        measurements.match_outputs(["gain[1]", "gain[2]", "mass"])
    with pytest.raises(CampaignError, match="'mass'"):
        measurements.match_outputs(["gain[1]", "gain[3]", "Mass"])


@pytest.mark.parametrize(
    ("columns", "covariance", "message"),
    [
        ({}, None, "no column 'sd'"),
        ({"sd": [1, 0]}, None, "must be above zero"),
        ({"sd": [1, None]}, None, "must be above zero"),
        ({"sd": ["5%", "5%"]}, None, "units of its value"),
        ({"sd [%]": [5, 5]}, None, "units of its value"),
        ({"sd": [1, 1], "value": [1, None]}, None, "must be a number"),
        ({"sd": [1, 1], "output": ["lift", ""]}, None, "names no output"),
        ({"sd": [1, 1], "speed": [10, None]}, None, "'speed' is an input, so each row needs"),
        ({"sd": [2, 3]}, np.eye(2), "must hold the whole error"),
        ({}, np.eye(3), "2 by 2"),
        ({}, [[1, 0.5], [0, 1]], "not symmetric"),
        ({}, np.ones((2, 2)), "not positive definite"),
    ],
)
def test_invalid_measurements_are_rejected(columns, covariance, message):
    with pytest.raises(CampaignError, match=message):
        Measurements.read(TWO | columns, covariance, inputs=["speed"])


RUNS = {"a": np.linspace(0, 1, 8), "y [mm]": np.linspace(0, 100, 8)}
IN_CENTIMETRES = [
    {"output": ["y"], "value [cm]": [5], "sd [cm]": [0.1]},
    {"output": ["y"], "value": [5], "sd": [0.1], "Unit": ["cm"]},
]
OTHER_UNIT = "'y' in cm, but the runs have it in mm"


def test_measurements_must_use_unit_of_runs(tmp_path):
    quiet = {"tracking": False, "progress": False}
    fitted = Surrogate.fit(RUNS, outputs=["y"])
    fitted.save(tmp_path / "saved.npz")
    from_campaign = Campaign.fit(RUNS, outputs=["y"], directory=tmp_path / "fit", **quiet).surrogate
    for measured in IN_CENTIMETRES:
        for surrogate in (fitted, from_campaign, Surrogate.load(tmp_path / "saved.npz")):
            with pytest.raises(CampaignError, match=OTHER_UNIT):
                surrogate.calibrate(measured)
        pd.DataFrame(measured).to_csv(tmp_path / "measured.csv", index=False)
        outcome = run_cli("calibrate", tmp_path / "fit", tmp_path / "measured.csv")
        assert outcome.code and OTHER_UNIT in outcome.err
    valid = {"output": "y", "value": 50, "sd": 1, "unit": "mm"}
    assert fitted.calibrate(valid, progress=False).samples["a"].mean() == pytest.approx(0.5, 0.01)


def test_campaign_rejects_measurements_in_another_unit(tmp_path):
    simulator = ExternalSimulator(inputs={"a": (0, 1)}, outputs=["y"])
    options = {"goal": "calibration", "measurements": IN_CENTIMETRES[0], "runs": RUNS}
    with pytest.raises(CampaignError, match=OTHER_UNIT):
        create_local_campaign(simulator, tmp_path, **options).ask()


def test_units_in_names_and_coordinates_are_checked():
    measured = {"output": ["y"], "value": [1], "sd": [1], "at [ms]": [1.5]}
    curve = Curve("y", [1, 2], along="time [s]")
    with pytest.raises(CampaignError, match="`at` of 'y' in ms, but the runs have it in s"):
        Measurements.read(Measurements.read(measured).to_columns()).match_outputs(
            curve.entries, {"y": curve}
        )
    named = Measurements.read({"output": ["y [mm]"], "value [cm]": [1], "sd": [1]})
    with pytest.raises(CampaignError, match="in cm, but the runs have it in mm"):
        named.match_outputs(["y [mm]"])
    mixed = {"output": ["y", "y"], "value": [1, 10], "sd": [1, 1], "unit": ["cm", "mm"]}
    with pytest.raises(CampaignError, match="'y' is in mm, and further up in cm"):
        Measurements.read(mixed)
