"""A point outside the ranges never gets the boundary's prediction, through any interface."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from redouble import CampaignError, FunctionSimulator, Inputs, OutsideRangeWarning, Surrogate
from redouble.orchestrator.tracking.model import _load_pyfunc
from redouble.simulators.umbridge.server import ModelServer, ProtocolError
from support.campaigns import create_cheap_campaign
from support.commands import run_cli
from support.surrogates import export_predictor

pytestmark = pytest.mark.filterwarnings("error::redouble.OutsideRangeWarning")


@pytest.fixture(scope="module")
def square_result(tmp_path_factory):
    simulator = FunctionSimulator(lambda x: x[0] ** 2, inputs={"load": (1, 2)})
    return create_cheap_campaign(simulator, tmp_path_factory.mktemp("square"), max_rounds=1).run()


@pytest.fixture(scope="module")
def square(square_result):
    return square_result.surrogate


def test_only_the_rows_outside_are_nan_with_one_warning(square):
    x, expected = [1.5, 3, 2, 2.0001, 0.5], [2.25, np.nan, 4, np.nan, np.nan]
    with pytest.warns(OutsideRangeWarning, match=r"3 of 5 .* 'load' .* \[1, 2\]") as caught:
        prediction = square.predict(x)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="ignore"):
        joint, mean, gradient = square.predict_all(x), square.mean(x), square.gradient(x)
    results = [prediction.mean, *prediction.interval(), mean, joint.mean, *joint.interval()]
    for values in [*results, *joint.output(0).interval(), gradient**2 / 4]:
        np.testing.assert_allclose(np.ravel(values), expected, rtol=0.05)
    for values in (prediction.variance, joint.variance, joint.covariance):
        np.testing.assert_array_equal(np.isnan(values).ravel(), np.isnan(expected))


def test_the_command_the_export_and_the_mlflow_model_give_nan(square_result, square, tmp_path):
    points, expected = pd.DataFrame({"load": [1.5, 3]}), [2.25, np.nan]
    points.to_csv(tmp_path / "points.csv", index=False)
    arguments = square_result.directory, tmp_path / "points.csv", "-o", tmp_path / "out.csv"
    assert "1 of 2 points have 'load' outside" in run_cli("predict", *arguments).err
    written = pd.read_csv(tmp_path / "out.csv")
    with pytest.warns(UserWarning, match=r"1 of 2 points have 'load' outside its range \[1, 2\]"):
        exported = export_predictor(square, tmp_path)(points)
    square.save(tmp_path / "saved.npz")
    with pytest.warns(OutsideRangeWarning):
        logged = _load_pyfunc(tmp_path / "saved.npz").predict(points)
    assert logged["outside_range"].tolist() == exported.outside.tolist() == [False, True]
    for key in ("mean", "low", "high"):
        for values in (written[f"y_{key}"], getattr(exported, key), logged[key]):
            np.testing.assert_allclose(values, expected, rtol=1e-2)


def test_umbridge_plot_and_calibrate_reject_a_point_outside(square):
    message = r"load = 3.0: .* 'load' outside its range \[1, 2\]"
    with pytest.raises(ValueError, match=message):
        square.as_umbridge(statistic="variance")([[3]])
    server = ModelServer({"forward": square.as_simulator("mean")}, port=0)
    with server, pytest.raises(ProtocolError, match=message) as error:
        server.handle_request("/Evaluate", {"name": "forward", "input": [[3]]})
    assert (error.value.status, error.value.body["error"]["type"]) == (400, "InvalidInput")
    with pytest.raises(CampaignError, match=message):
        square.plot(at={"load": 3})
    with pytest.raises(CampaignError, match="at 3: its range is from 1 to 2"):
        square.calibrate({"output": "y", "value": 3, "sd": 1}, fixed={"load": 3})


@pytest.mark.parametrize("other", [Inputs({"load": (1, 3)}), {"load": [1.1, 1.5, 1.7, 2.5, 3, 3]}])
def test_under_rejects_a_distribution_outside_the_range(square, other):
    with pytest.raises(CampaignError, match=r"50% of it has 'load' outside its range \[1, 2\]"):
        square.under(other)


def test_mass_outside_the_range_bounds_the_resolvable_probability(square):
    distribution = stats.norm(1.5, 0.125)  # 6e-5 of it is outside
    shifted = square.under(Inputs({"load": distribution}))
    assert shifted.probability(above=1.7**2).mean == pytest.approx(distribution.sf(1.7), rel=0.03)
    with pytest.raises(CampaignError, match=r"0.00633% of it has 'load' outside"):
        shifted.probability(above=4.1)  # the truth is 1.3e-5, and the boundary's value gives 0
    with pytest.raises(CampaignError, match="tail probability of 1e-05 cannot be resolved"):
        shifted.quantile(1 - 1e-5)
    truncated = square.under(Inputs({"load": (1, 3)}, require=["load <= 2"]))
    assert truncated.integral().mean == pytest.approx(7 / 3, rel=1e-3)


MIXED_INPUTS = Inputs(
    {
        "angle": (0.1, np.pi),
        "rate": stats.loguniform(1e-12, 1),
        "count": range(1, 5),
        "noise": stats.norm(),
        "size": stats.lognorm(2),
        "mode": stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=True)(),
    },
    require=["angle + noise < 6.5", "count < 4"],
)
CENTRE = {"angle": 1.0, "rate": 1e-6, "count": 2, "noise": 0.0, "size": 1.0, "mode": 0.5}


def test_each_kind_of_input_has_its_limits_in_the_surrogate_and_the_export(tmp_path):
    simulator = FunctionSimulator(lambda x: x[0] + x[3], inputs=MIXED_INPUTS)
    surrogate = create_cheap_campaign(simulator, tmp_path / "c", max_rounds=1).run().surrogate
    inside = [
        {"angle": 3.142},
        {"angle": float(np.float32(np.pi))},
        {"rate": float(np.float32(1e-12))},
        {"noise": -5.5},
        {"noise": 5.5002},  # violates the requirement by a rounding error
        {"mode": 2.0},
    ]
    outside = [
        {"angle": 3.143},
        {"rate": 0.5e-12},
        {"rate": -1.0},
        {"count": 0},
        {"count": 4},
        {"noise": -9.0},
        {"noise": 5.6},
        {"size": 0.0},
        {"size": 1e-10},
        {"mode": 1.5},
    ]
    points = pd.DataFrame([CENTRE | change for change in inside + outside])
    expected, is_outside = points["angle"] + points["noise"], points.index >= len(inside)
    for predict in (surrogate.predict, export_predictor(surrogate, tmp_path)):
        with pytest.warns(UserWarning, match="'mode' in the empty bins from 1 to 2") as caught:
            prediction = predict(points)
        assert len(caught) == 1
        low, high = prediction[1:3] if isinstance(prediction, tuple) else prediction.interval()
        np.testing.assert_array_equal(np.isnan([prediction.mean, low, high]), [is_outside] * 3)
        assert np.all((np.abs(prediction.mean - expected) < high - low)[~is_outside])
    with pytest.raises(CampaignError, match="Cannot hold 'noise' at 9"):
        surrogate.calibrate({"output": "y", "value": 3, "sd": 1}, fixed={"noise": 9})
    with pytest.raises(CampaignError, match="violate the requirement 'count < 4'"):
        surrogate.under(Inputs(MIXED_INPUTS.to_marginal_spec()))


def test_a_range_inferred_from_a_table_is_extrapolated_for_a_short_distance(tmp_path):
    load = np.linspace(1.05, 1.95, 16)
    surrogate = Surrogate.fit({"load": load, "y": np.exp(load)}, outputs=["y"])
    x = np.array([1.0, 2.0, 2.1])
    prediction, exported = surrogate.predict(x), export_predictor(surrogate, tmp_path)(x)
    low, high = prediction.interval(0.99)
    assert np.all((low < np.exp(x)) & (np.exp(x) < high))
    assert prediction.variance[2] > prediction.variance[1]
    for values in (prediction.mean, exported.mean, surrogate.gradient(x).ravel()):
        np.testing.assert_allclose(values, np.exp(x), rtol=1e-2)
    with pytest.warns(OutsideRangeWarning):
        assert np.isnan(surrogate.mean([3.0])).all()
    surrogate.under(Inputs({"load": (1, 2)})).save(tmp_path / "moved.npz")
    shifted = Surrogate.load(tmp_path / "moved.npz")
    assert shifted.integral().mean == pytest.approx(np.exp(2) - np.exp(1), rel=1e-4)
    assert shifted.probability(above=np.exp(1.98)).mean == pytest.approx(0.02, rel=0.05)
