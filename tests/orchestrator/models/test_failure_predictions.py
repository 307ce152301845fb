"""No interface gives a finite interval at a point where runs are expected to fail."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from redouble import CampaignError, Curve, FunctionSimulator, OutsideRangeWarning, Surrogate
from redouble.orchestrator.display.style import FAILURE_LABEL
from redouble.orchestrator.display.surface import plot_surface
from redouble.orchestrator.report.explorer import render_explorer
from redouble.orchestrator.tracking.model import _load_pyfunc
from redouble.simulators.umbridge.server import ModelServer, ProtocolError
from support.browser import needs_chromium
from support.campaigns import create_cheap_campaign
from support.commands import run_cli
from support.sliders import open_explorer
from support.surrogates import export_predictor

pytestmark = pytest.mark.filterwarnings("error::redouble.OutsideRangeWarning")

POINTS = pd.DataFrame({"a": [0.4, 0.95], "b": 0.5})
EXPECTED_MEAN = [0.5, 1.05]
WARNING = "1 of 2 points are where runs are expected to fail"


def simulate(x):
    if x[0] > 0.85:
        raise RuntimeError("diverged")
    return x[0] + 0.2 * x[1]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    simulator = FunctionSimulator(simulate, inputs={"a": (0, 1), "b": (0, 1)})
    directory = tmp_path_factory.mktemp("failing")
    return create_cheap_campaign(simulator, directory, max_rounds=1, initial_samples=32).run()


@pytest.fixture(scope="module")
def surrogate(result):
    return result.surrogate


def assert_second_row_unbounded(mean, low, high):
    np.testing.assert_allclose(np.ravel(mean), EXPECTED_MEAN, atol=0.02)
    np.testing.assert_allclose(np.ravel(low), [0.5, -np.inf], atol=0.02)
    np.testing.assert_allclose(np.ravel(high), [0.5, np.inf], atol=0.02)


def test_a_prediction_keeps_its_mean_and_has_an_infinite_interval(surrogate):
    for predict in (surrogate.predict, surrogate.predict_all):
        with pytest.warns(OutsideRangeWarning, match=WARNING) as caught:
            prediction = predict(POINTS)
        assert [warning.filename for warning in caught] == [__file__]
        assert_second_row_unbounded(prediction.mean, *prediction.interval())
        assert np.isposinf(prediction.variance).ravel().tolist() == [False, True]
    assert_second_row_unbounded(prediction.mean, *prediction.output(0).interval())
    assert prediction.covariance[1, 0, 0] == np.inf
    with pytest.warns(OutsideRangeWarning, match=WARNING):
        surrogate.mean(POINTS)
    with pytest.warns(OutsideRangeWarning, match="outside its range"):
        assert np.isnan(surrogate.predict({"a": 2, "b": 0.5}).interval()).all()
    assert np.isfinite(surrogate.cross_validate()["high"].dropna()).all()


def test_the_command_the_export_and_the_mlflow_model_flag_the_point(result, surrogate, tmp_path):
    POINTS.to_csv(tmp_path / "points.csv", index=False)
    arguments = result.directory, tmp_path / "points.csv", "-o", tmp_path / "out.csv"
    assert run_cli("predict", *arguments).err.count(WARNING) == 1
    written = pd.read_csv(tmp_path / "out.csv").rename(columns=lambda name: name.removeprefix("y_"))
    with pytest.warns(UserWarning, match=WARNING):
        exported = export_predictor(surrogate, tmp_path)(POINTS)
    surrogate.save(tmp_path / "saved.npz")
    with pytest.warns(OutsideRangeWarning, match=WARNING):
        logged = _load_pyfunc(tmp_path / "saved.npz").predict(POINTS)
    assert exported.expected_to_fail.tolist() == [False, True]
    assert_second_row_unbounded(*exported[:3])
    for table in (written, logged):
        assert table["expected_to_fail"].tolist() == [False, True]
        assert_second_row_unbounded(table["mean"], table["low"], table["high"])


@pytest.mark.slow
def test_an_export_has_the_same_region_for_each_kind_of_input(tmp_path):
    def simulate_mixed(x):
        return np.nan if x[0] + 0.3 * x[2] + (x[3] == "b") > 2 else x[0] + np.log(x[1])

    inputs = {"x": stats.norm(), "r": stats.loguniform(1, 9), "n": range(4), "c": ["a", "b", "c"]}
    simulator = FunctionSimulator(simulate_mixed, inputs=inputs)
    campaign = create_cheap_campaign(simulator, tmp_path / "c", max_rounds=1, initial_samples=64)
    surrogate = campaign.run().surrogate
    x = surrogate.inputs.from_unit(np.random.default_rng(0).random((500, 4)))
    with pytest.warns(UserWarning, match="expected to fail"):
        is_failure = np.isposinf(surrogate.predict(x).variance)
    assert 0.05 < is_failure.mean() < 0.3
    with pytest.warns(UserWarning, match="expected to fail"):
        exported = export_predictor(surrogate, tmp_path)(x)
    np.testing.assert_array_equal(exported.expected_to_fail, is_failure)


def test_umbridge_rejects_a_variance_request_in_the_region(surrogate):
    with ModelServer({"variance": surrogate.as_simulator("variance")}, port=0) as server:
        reply = server.handle_request("/Evaluate", {"name": "variance", "input": [[0.4, 0.5]]})
        assert 0 <= reply["output"][0][0] < 1e-3
        with pytest.raises(ProtocolError, match=r"a = 0.95.* expected to fail") as error:
            server.handle_request("/Evaluate", {"name": "variance", "input": [[0.95, 0.5]]})
    assert error.value.status == 400


def test_a_main_effect_is_averaged_where_runs_succeed(surrogate):
    effects = surrogate.main_effects().set_index(["input", "value"])["mean"]
    assert np.isnan(effects["a", 1.0])
    assert effects["b", 0.0] == pytest.approx(0.85 / 2, abs=0.02)


def test_plots_mark_the_region_and_have_no_band_there(surrogate):
    along_a, along_b = surrogate.plot("slices").axes
    (span,) = along_a.patches
    assert span.get_x() == pytest.approx(0.85, abs=0.05)
    assert along_a.collections[0].get_paths()[0].vertices[:, 0].max() <= span.get_x()
    assert not along_b.patches
    figure = plot_surface(surrogate, "default", "y", np.full(2, 0.5), np.zeros((0, 2)), np.zeros(0))
    assert FAILURE_LABEL in figure.axes[0].get_legend_handles_labels()[1]


@needs_chromium
@pytest.mark.slow
def test_the_sliders_report_expected_failure(surrogate, browser, tmp_path):
    from selenium.webdriver import Keys
    from selenium.webdriver.support.wait import WebDriverWait

    (page := tmp_path / "page.html").write_text(render_explorer(surrogate), "utf-8")
    section = open_explorer(browser, page)
    assert section.find_elements("class name", "failure")
    assert "fail here" not in section.text
    box = section.find_element("css selector", "[type=number]")
    box.send_keys(Keys.CONTROL, "a", Keys.NULL, "0.95", Keys.ENTER)
    WebDriverWait(browser, 20).until(lambda _: "Runs are expected to fail here" in section.text)
    assert "95% from" not in section.text


@pytest.mark.parametrize(("value", "has_warning"), [(0.5, False), (0.95, True)])
def test_a_posterior_is_restricted_to_where_runs_succeed(surrogate, value, has_warning):
    measurement = {"output": "y", "value": value, "sd": 0.1}
    posterior = surrogate.calibrate(measurement, fixed={"b": 0.5}, progress=False)
    centre = value - 0.1
    expected = stats.truncnorm(-centre / 0.1, (0.85 - centre) / 0.1, centre, 0.1)
    assert posterior.samples["a"].mean() == pytest.approx(expected.mean(), abs=0.03)
    assert posterior.samples["a"].max() < 0.89
    assert "to where runs succeed" in str(posterior)
    assert any("where runs fail" in text for text in posterior.warnings) == has_warning


def test_a_calibration_inside_the_region_is_rejected(surrogate):
    with pytest.raises(CampaignError, match="Runs are expected to fail at nearly every value"):
        surrogate.calibrate({"output": "y", "value": 1, "sd": 0.1}, fixed={"a": 0.97})


def test_a_curve_that_ends_early_in_few_runs_is_unbounded_past_its_end(tmp_path):
    a, times = np.linspace(0, 1, 16), np.arange(6.0)
    values = np.outer(1 + a, 1 + times)
    values[-2:, 4:] = np.nan
    columns = dict(zip(Curve("y", times).entries, values.T, strict=True))
    surrogate = Surrogate.fit({"a": a, "peak": 1 + a, **columns}, inputs=["a"])
    x, expected = [0.5, 0.97], [[False] * 6, [False] * 4 + [True] * 2]
    with pytest.warns(OutsideRangeWarning, match=WARNING):
        high = surrogate.predict(x, output="y").interval()[1]
    with pytest.warns(UserWarning, match=WARNING):
        exported = export_predictor(surrogate, tmp_path)(x, output="y")
    assert np.isposinf(high).tolist() == np.isposinf(exported.high).tolist() == expected
    assert np.isfinite(surrogate.predict(x, output="peak").variance).all()
    figure = surrogate.plot("curve", output="y", at={"a": 0.97})
    assert f"here {FAILURE_LABEL}" in figure.axes[0].get_legend_handles_labels()[1]


def test_a_curve_with_many_patterns_of_gaps_is_unbounded_where_an_entry_is_missing():
    a, times = np.linspace(0, 1, 40), np.arange(24.0)
    values = np.outer(1 + a, 1 + times)
    values[a[:, None] > 0.5 + np.abs(times - 12) / 22] = np.nan  # a wedge, so the curve has no end
    columns = dict(zip(Curve("y", times).entries, values.T, strict=True))
    surrogate = Surrogate.fit({"a": a, **columns}, inputs=["a"])
    with pytest.warns(OutsideRangeWarning, match=WARNING):
        is_unbounded = np.isposinf(surrogate.predict([0.2, 0.8], output="y").interval()[1])
    assert not is_unbounded[0].any() and is_unbounded[1, 7:18].all() and not is_unbounded[1, 0]


def test_a_predicted_optimum_avoids_an_inner_region_where_runs_fail():
    x = stats.qmc.Sobol(3, seed=2).random(256)
    distances = np.hypot(x[:, 0] - 0.6, x[:, 1] - 0.4)
    y = np.where(distances < 0.2, np.nan, np.square(x - [0.62, 0.41, 0.5]).sum(axis=1))
    with pytest.warns(UserWarning, match="y"):
        surrogate = Surrogate.fit(dict(zip("abcy", [*x.T, y], strict=True)), list("abc"))
    best = surrogate.optimum(minimise="y").inputs
    assert 0.2 < np.hypot(best["a"] - 0.6, best["b"] - 0.4) < 0.25
