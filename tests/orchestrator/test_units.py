"""Units are labels: declared or read from headers, saved, compared, and never converted."""

import numpy as np
import pandas as pd
import pytest

from redouble import (
    Campaign,
    CampaignError,
    Curve,
    ExecutableSimulator,
    ExternalSimulator,
    FunctionSimulator,
    SetupError,
    Surrogate,
    UMBridgeSimulator,
    load_result,
)
from redouble.orchestrator.data.campaign_file import read_campaign_file
from support.commands import run_cli

INPUTS = {"load": (1, 2), "span": (1, 2)}
UNITS = {"load": "kN", "sag": "mm", "swing": "rad", "time": "s"}
QUIET = {"workers": 0, "tracking": False, "progress": False, "max_rounds": 1}
TIMES = np.arange(4.0)


def create_beam_simulator(units):
    return FunctionSimulator(
        lambda x: {"sag": x[0] * x[1], "swing": x[0] + TIMES * x[1]},
        inputs=INPUTS,
        outputs=["sag", Curve("swing", TIMES, along="time")],
        units=units,
    )


def run_command(*arguments):
    outcome = run_cli(*arguments)
    assert outcome.code == 0, outcome


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return Campaign(
        create_beam_simulator(UNITS), directory=tmp_path_factory.mktemp("beam"), **QUIET
    ).run()


@pytest.mark.parametrize(
    ("units", "cause"),
    [
        ({"lod": "kN"}, "Did you mean 'load'"),
        ({"swing[0]": "rad"}, "Unknown input, output or coordinate"),
        ({"load": 1000}, "unit of 'load' must be text"),
        ({"load": "k\nN"}, "unit of 'load' must be text"),
        (["kN"], "must map names to text"),
    ],
)
def test_invalid_units_are_rejected(units, cause):
    with pytest.raises(SetupError, match=cause):
        create_beam_simulator(units)


def test_every_kind_of_simulator_takes_units():
    options = {"inputs": INPUTS, "outputs": ["sag"], "units": {"sag": "mm"}}
    for simulator in (
        ExternalSimulator(**options),
        ExecutableSimulator(["echo", "{{load}}", "{{span}}"], **options),
        UMBridgeSimulator("http://localhost:4242", **options),
    ):
        assert simulator.units == {"sag": "mm"}
    assert FunctionSimulator(sum, inputs=INPUTS, units={"y": "m"}).units == {"y": "m"}


def test_a_campaign_file_declares_units(tmp_path):
    (file := tmp_path / "a.toml").write_text(
        '[simulator]\nkind = "builtin"\nproblem = "borehole"\nunits = { L = "m" }'
    )
    assert read_campaign_file(file).simulator.units == {"L": "m"}
    file.write_text('[units]\nL = "m"')
    with pytest.raises(CampaignError, match=r"belongs in the \[simulator\] table"):
        read_campaign_file(file)


def test_units_are_saved_with_the_campaign_and_the_surrogate(result, tmp_path):
    result.surrogate.save(tmp_path / "beam.npz")
    assert Surrogate.load(tmp_path / "beam.npz").units == UNITS
    assert load_result(result.directory).surrogate.units == UNITS
    assert Campaign.open(result.directory).simulator.units == UNITS
    assert "load [kN]" in str(result.surrogate)


def test_units_round_trip_through_csv_headers(result, tmp_path):
    run_command("export", result.directory, "--out", runs := tmp_path / "runs.csv")
    assert {"load [kN]", "span", "sag [mm]", "swing[2] [rad]"} <= set(pd.read_csv(runs))
    refitted = Surrogate.fit(runs, inputs=list(INPUTS))
    assert [refitted.units[name] for name in ("load", "sag", "swing")] == ["kN", "mm", "rad"]
    run_command("predict", result.directory, runs, "--out", tmp_path / "predicted.csv")
    assert "sag_mean [mm]" in pd.read_csv(tmp_path / "predicted.csv")
    assert "sag" in result.samples


@pytest.mark.parametrize("heading", ["load [N]", "sag [cm]", "swing[1] [deg]"])
def test_runs_in_other_units_are_rejected(result, tmp_path, heading):
    runs = result.samples.rename(columns={heading.split()[0]: heading})
    with pytest.raises(CampaignError, match="never converted"):
        Campaign(create_beam_simulator(UNITS), directory=tmp_path, runs=runs, **QUIET).run()


def test_measurements_and_samples_in_other_units_are_rejected(result, tmp_path):
    for value, at in (("value [deg]", "at"), ("value", "at [min]")):
        with pytest.raises(CampaignError, match="never converted"):
            result.surrogate.calibrate({"output": "swing", at: [1.5], value: [3.0], "sd": [0.1]})
    (samples := tmp_path / "samples.csv").write_text("load [N],span\n1.1,1.2\n1.3,1.4\n")
    with pytest.raises(CampaignError, match="never converted"):
        result.surrogate.under(samples)


def test_tell_requires_the_declared_units(tmp_path):
    simulator = ExternalSimulator(inputs=INPUTS, outputs=["sag"], units={"sag": "mm"})
    campaign = Campaign(simulator, directory=tmp_path / "c", tracking=False, progress=False)
    campaign.ask()
    run_command("ask", campaign.directory, "--out", tmp_path / "batch.csv")
    results = pd.read_csv(tmp_path / "batch.csv")[:2].assign(**{"sag [mm]": 1.0})
    with pytest.raises(CampaignError, match="give that column in mm"):
        campaign.tell(results.rename(columns={"sag [mm]": "sag [m]"}))
    assert campaign.tell(results).recorded == 2


def test_adding_or_changing_a_label_keeps_the_runs(tmp_path, capsys):
    first = Campaign(create_beam_simulator(None), directory=tmp_path, **QUIET).run()
    for unit in ("mm", "cm"):
        options = QUIET | {"progress": True}
        resumed = Campaign(create_beam_simulator({"sag": unit}), directory=tmp_path, **options).run(
            results_unchanged=unit == "cm"
        )
        pd.testing.assert_frame_equal(resumed.samples, first.samples)
        assert load_result(tmp_path).surrogate.units == {"sag": unit}
        assert ("the unit of sag: was mm, now cm" in capsys.readouterr().err) == (unit == "cm")
