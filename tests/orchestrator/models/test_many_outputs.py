"""Surrogates and campaigns of curves, and of several outputs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from redouble import Campaign, CampaignError, Curve, FunctionSimulator, Surrogate, load_result
from redouble.gp.ensemble.fitter import EnsembleFitter
from redouble.gp.multioutput import basis
from redouble.orchestrator.tracking.model import _load_pyfunc
from support.campaigns import create_cheap_campaign, create_local_campaign
from support.commands import run_cli

TIMES = np.linspace(0, 6, 25)
INPUTS = {"damping": (0.1, 0.4), "pitch": (1.0, 1.4)}
TEST_POINTS = np.random.default_rng(0).uniform([0.1, 1.0], [0.4, 1.4], (200, 2))


def simulate_swing(x):
    return np.exp(-x[..., :1] * TIMES) * np.cos(x[..., 1:] * TIMES)


def simulate_ringing(x):
    return {
        "swing": simulate_swing(x),
        "period": 2 * np.pi / x[1],
        "tail": np.nan if x[0] > 0.31 else x[0],
    }


def build_ringing_simulator(function=simulate_ringing):
    outputs = [Curve("swing", TIMES, along="time"), "period", "tail"]
    return FunctionSimulator(function, inputs=INPUTS, outputs=outputs, costs=[1])


def build_two_output_simulator():
    def simulate(x):
        return {"easy": 5 + x[0], "hard": 2 + np.sin(30 * x[0]) * np.cos(9 * x[1])}

    return FunctionSimulator(simulate, inputs=INPUTS, outputs=["easy", "hard"], costs=[1])


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    directory = tmp_path_factory.mktemp("curve")
    return create_local_campaign(build_ringing_simulator(), directory, tolerance=2e-3).run()


@pytest.fixture
def forbid_fitting(monkeypatch):
    def fail_on_fit(*arguments):
        raise AssertionError("something was fitted")

    def patch_fitters():
        monkeypatch.setattr(EnsembleFitter, "_fit", fail_on_fit)
        monkeypatch.setattr(basis, "fit_basis", fail_on_fit)

    return patch_fitters


def test_a_curve_that_crosses_zero_steers_as_a_whole(result):
    assert result.stop_reason == "tolerance"
    assert "output 'swing'" in result.message
    truth = simulate_swing(TEST_POINTS)
    error = np.linalg.norm(result.surrogate.mean(TEST_POINTS) - truth) / np.linalg.norm(truth)
    assert error < 2e-3
    assert 0.1 < result.error / error < 10
    assert not result.history["failures"].any()


def test_prediction_methods_agree(result):
    surrogate = result.surrogate
    joint, curve = (
        surrogate.predict_all(TEST_POINTS),
        surrogate.predict(TEST_POINTS, output="swing"),
    )
    assert joint.mean.shape == joint.variance.shape == (200, 27)
    np.testing.assert_array_equal(joint.mean[:, :25], curve.mean)
    for column in (4, 25, 26):
        single = surrogate.predict(TEST_POINTS, output=surrogate.outputs[column])
        np.testing.assert_allclose(single.variance, joint.variance[:, column], rtol=1e-6)
        np.testing.assert_allclose(single.interval(), np.array(joint.interval())[:, :, column])
        np.testing.assert_allclose(single.interval(), joint.output(column).interval())
    subset = surrogate.predict_all(TEST_POINTS, outputs=["period", "swing[1]"])
    np.testing.assert_allclose(subset.mean, joint.mean[:, [25, 4]])
    covariance = joint.covariance[:, :26, :26]  # the last output fails in a region
    assert np.linalg.eigvalsh(covariance).min() > -1e-9 * covariance.max()
    assert covariance[:, 4, 5].all()
    assert not covariance[:, 4, 25].any()
    assert surrogate.predict_all(TEST_POINTS[:0]).mean.shape == (0, 27)


def test_a_reopened_campaign_and_a_saved_surrogate_fit_nothing(result, tmp_path, forbid_fitting):
    expected = result.surrogate.predict_all(TEST_POINTS)
    forbid_fitting()
    load_result(result.directory).surrogate.save(tmp_path / "saved.npz")
    for reloaded in (
        load_result(result.directory).surrogate,
        Surrogate.load(tmp_path / "saved.npz"),
    ):
        np.testing.assert_array_equal(
            reloaded.predict_all(TEST_POINTS).interval(), expected.interval()
        )
        assert reloaded.curves["swing"].along == "time"
    table = _load_pyfunc(str(tmp_path / "saved.npz")).predict(
        pd.DataFrame(TEST_POINTS, columns=[*INPUTS])
    )
    np.testing.assert_array_equal(np.stack(table["mean"]), expected.mean[:, :25])


def test_cached_fits_are_not_reused_for_different_runs(tmp_path):
    def compute_errors(rounds):
        campaign = create_cheap_campaign(
            build_two_output_simulator(), tmp_path, tolerance=None, max_rounds=rounds
        )
        return campaign.run().surrogate.output_errors()["error"]

    early_errors, late_errors = compute_errors(1), compute_errors(4)
    assert late_errors["hard"] < 0.1 * early_errors["hard"]
    (tmp_path / "fits.json").write_text("{ damaged")
    pd.testing.assert_series_equal(compute_errors(4), late_errors)


def test_the_command_predicts_a_curve_by_its_name(result, tmp_path):
    pd.DataFrame(TEST_POINTS[:3], columns=[*INPUTS]).to_csv(tmp_path / "x.csv", index=False)
    completed = run_cli("predict", result.directory, tmp_path / "x.csv", "--output", "swing")
    table = completed.table
    np.testing.assert_allclose(
        table.filter(like="_mean"), simulate_swing(TEST_POINTS[:3]), atol=5e-3
    )


@pytest.mark.usefixtures("unrendered_pdfs")
def test_the_report_draws_the_curve(result, tmp_path):
    run_cli("report", result.directory, "-o", tmp_path)
    plot_names = {path.stem for path in (tmp_path / "plots").iterdir()}
    assert {
        f"curve_1_{kind}" for kind in ("curve", "sensitivity", "slices", "validation")
    } < plot_names
    assert len(pd.read_csv(tmp_path / "tables/output_errors.csv")) == 27
    assert "leaves out" not in (tmp_path / "report.html").read_text()
    assert len(result.plot("effects").axes) == 2


def test_sensitivity_changes_along_the_curve(result):
    table = result.surrogate.sensitivity().set_index(["input", "at"])["total"]
    # Where the cosine is at its peak the pitch does not matter, and at its zero only that does.
    assert table["damping", 2.5] > 0.9
    assert table["pitch", 1.25] > 0.9
    assert result.sensitivity["total"].sum() == pytest.approx(1, abs=0.15)


def test_scalar_only_operations_reject_a_curve(result, tmp_path):
    with pytest.raises(CampaignError, match=r"output='swing\[0\]'"):
        result.surrogate.probability(above=0)
    with pytest.raises(CampaignError, match="one number"):
        Campaign(build_ringing_simulator(), goal="probability", above=0)
    with pytest.raises(CampaignError, match="'swing'"):
        Campaign(build_ringing_simulator(), output=["period", "swin"])
    with pytest.raises(CampaignError, match="list of such names"):
        Campaign(build_ringing_simulator(), output=[])


def test_every_named_output_must_meet_the_tolerance(tmp_path):
    options = {"output": ["easy", "hard"], "tolerance": 5e-3}
    single = create_local_campaign(build_two_output_simulator(), tmp_path, tolerance=5e-3).run()
    assert "output 'easy'" in single.message
    joint = create_local_campaign(build_two_output_simulator(), tmp_path, **options).run()
    assert len(joint.samples) > len(single.samples)
    assert "outputs 'easy', 'hard'" in joint.message
    assert "the worst is 'hard'" in joint.message
    errors = joint.summary()["output_errors"]
    assert (
        errors["easy"]["error_bound"] < errors["hard"]["error_bound"] == joint.error_bound <= 5e-3
    )
    truth = 2 + np.sin(30 * TEST_POINTS[:, 0]) * np.cos(9 * TEST_POINTS[:, 1])
    assert np.std(joint.surrogate.mean(TEST_POINTS, output="hard") - truth) < 1e-2
    reloaded = create_local_campaign(build_two_output_simulator(), tmp_path, **options).run()
    assert len(reloaded.history) == len(joint.history)


def test_the_integrals_of_a_curve_with_gaps(tmp_path):
    def simulate_truncated(x):
        return simulate_ringing(x) | {
            "swing": np.where(TIMES * x[0] > 2, np.nan, simulate_swing(x))
        }

    options = {"goal": "integral", "output": ["swing", "period"], "tolerance": 5e-3}
    result = create_local_campaign(
        build_ringing_simulator(simulate_truncated), tmp_path, **options
    ).run()
    assert result.stop_reason == "tolerance"
    assert not result.history["failures"].any()
    x = stats.qmc.scale(stats.qmc.Sobol(2, seed=0).random(2**14), [0.1, 1.0], [0.4, 1.4])
    means = np.nanmean(
        np.where(TIMES * x[:, :1] > 2, np.nan, simulate_swing(x)), axis=0
    )  # where it exists
    truth = [*means, 2 * np.pi * np.log(1.4) / 0.4]
    errors = result.integrals["mean"].to_numpy() - truth
    assert np.linalg.norm(errors[:25]) < 5e-3 * np.linalg.norm(means) and abs(errors[25]) < 3e-3
    np.testing.assert_allclose(result.integral.mean, result.integrals["mean"][:25])


def test_outlier_curve_is_reported_by_row(result):
    runs = result.samples.drop(columns=["task", "index", "status", "seconds", "error"])
    runs.iloc[5, 2:27] *= 2
    with pytest.warns(UserWarning, match="row 5 of .* is suspect"):
        surrogate = Surrogate.fit(runs.iloc[:, :27], outputs=["swing"])
    assert surrogate.default_output == "swing"


@pytest.mark.parametrize("kind", ["paper", "dense"])
def test_paper_and_dense_models_accept_curves(tmp_path, kind):
    model = {"kind": kind, "max_steps": 10}
    campaign = create_local_campaign(build_ringing_simulator(), tmp_path, model=model, max_rounds=2)
    surrogate = campaign.run().surrogate
    prediction = surrogate.predict_all(TEST_POINTS)
    assert np.std(prediction.mean[:, :25] - simulate_swing(TEST_POINTS)) < 0.1
    surrogate.save(tmp_path / "saved.npz")
    reloaded = Surrogate.load(tmp_path / "saved.npz").predict_all(TEST_POINTS)
    np.testing.assert_allclose(reloaded.variance, prediction.variance, rtol=1e-9)
    with pytest.raises(CampaignError, match="Only the smooth model has a gradient"):
        surrogate.gradient(TEST_POINTS)


def test_the_gradient_is_in_physical_units(result):
    inputs = {
        "a": stats.norm(3, 0.5),
        "b": stats.loguniform(1e-3, 10),
        "c": stats.triang(0.3, 2, 4),
        "d": (0.1, 0.7),
        "e": ["steel", "brass"],
    }
    random = np.random.default_rng(0)
    x = {name: inputs[name].rvs(48, random_state=random) for name in "abc"}
    x |= {"d": random.uniform(0.1, 0.7, 48), "e": random.choice(inputs["e"], 48)}
    runs = x | {"y": x["a"] ** 2 + np.log(x["b"]) + 3 * x["c"] - x["d"] + (x["e"] == "steel")}
    surrogate = Surrogate.fit(runs, inputs)
    at = {"a": 3.4, "b": 0.02, "c": [4.0, 2.0, 4.0], "d": [0.3, 0.7, 0.9], "e": "brass"}
    with pytest.warns(UserWarning, match="outside"):
        gradient = surrogate.gradient(at)
    expected = [[6.8, 50, 3, -1, np.nan]] * 2 + [[np.nan] * 5]
    np.testing.assert_allclose(gradient, expected, rtol=0.02)
    by_damping = result.surrogate.gradient(TEST_POINTS)[:, 0]
    assert np.std(by_damping + TIMES * simulate_swing(TEST_POINTS)) < 0.02


def test_outlier_detection_and_prediction_share_one_basis_fit(monkeypatch):
    fits, fit = [], basis.fit_basis
    monkeypatch.setattr(basis, "fit_basis", lambda *arguments: fits.append(1) or fit(*arguments))
    x = TEST_POINTS[:20]
    outputs = {f"y{j}": x[:, 0] + j * x[:, 1] for j in range(40)}
    surrogate = Surrogate.fit(dict(zip(INPUTS, x.T, strict=True)) | outputs, INPUTS, list(outputs))
    assert np.allclose(surrogate.predict_all(x).mean[:, 3], outputs["y3"])
    assert fits == [1]


def test_scalar_outputs_that_share_their_noise_have_correlated_errors():
    random = np.random.default_rng(0)
    x, noise = random.random(64), 0.1 * random.normal(size=(2, 64))
    runs = {"x": x, "gain": x + noise[0], "loss": 5 - x - noise[0], "other": x + noise[1]}
    covariance = Surrogate.fit(runs, inputs=["x"]).predict_all({"x": 0.5}).covariance[0]
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    assert correlation[0, 1] < -0.95 and abs(correlation[0, 2]) < 0.3
