"""A campaign claims no more accuracy than its runs support, and names each claim's subject."""

import numpy as np
import pytest

from redouble import Campaign, FunctionSimulator
from support.campaigns import create_beam_simulator, create_cheap_campaign, create_local_campaign

SQUARE = {"a": (0, 1), "b": (0, 1)}


def create_simulator(function, inputs=SQUARE, **options):
    return FunctionSimulator(
        lambda x: function(*x.T), inputs=inputs, costs=[1], vectorised=True, **options
    )


def create_pressure_simulator():
    def ishigami(a, b, c):
        return 101325 + np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)

    return create_simulator(ishigami, dict.fromkeys("abc", (-np.pi, np.pi)), outputs=["pressure"])


def test_default_spread_tolerance_limits_the_error_of_an_offset_output(tmp_path):
    result = create_local_campaign(create_pressure_simulator(), tmp_path).run()
    assert result.stop_reason == "tolerance" and result.spread_error <= 0.1
    assert "output 'pressure':" in result.message
    assert result.sensitivity["first_order"].tolist() == pytest.approx([0.314, 0.442, 0], abs=0.03)
    assert result.sensitivity.attrs["reliable"]


def test_zero_spread_tolerance_warns_of_unreliable_sensitivity(tmp_path):
    result = create_local_campaign(create_pressure_simulator(), tmp_path, spread_tolerance=0).run()
    assert (result.stop_reason, len(result.samples)) == ("tolerance", 24)
    with pytest.warns(UserWarning, match="sensitivity indices are unreliable"):
        assert not result.sensitivity.attrs["reliable"]
    assert Campaign.open(tmp_path, progress=False).ask().empty
    assert not Campaign.open(tmp_path, spread_tolerance=0.2, progress=False).ask().empty


@pytest.mark.quick_cases("0", "1")
@pytest.mark.parametrize("seed", range(4))
def test_all_zero_runs_do_not_meet_the_integral_tolerance(tmp_path, seed):
    corner = create_simulator(lambda a, b: np.maximum(a + b - 1.7, 0))
    result = create_local_campaign(corner, tmp_path, goal="integral", seed=seed, max_rounds=3).run()
    assert result.stop_reason == "max_rounds"


@pytest.mark.quick_cases("1e-170")
@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_results_are_invariant_to_the_output_scale(tmp_path, scale):
    def run_scaled(factor):
        simulator = create_simulator(lambda a, b: factor * (1 + np.exp(a) * b))
        return create_local_campaign(
            simulator, tmp_path / str(factor), goal="integral", tolerance=1e-4
        ).run()

    unscaled, scaled = run_scaled(1), run_scaled(scale)
    assert len(scaled.samples) == len(unscaled.samples)
    assert scaled.error_bound == pytest.approx(unscaled.error_bound, rel=0.2)
    assert np.divide(scaled.integral.interval(), scale) == pytest.approx(
        unscaled.integral.interval()
    )
    low, high = scaled.surrogate.predict([0.5, 0.5]).interval(0.999)
    assert low < high and low / scale == pytest.approx(1 + np.exp(0.5) / 2, rel=1e-3)


def test_last_doubling_is_truncated_to_the_budget_and_completed_on_resume(tmp_path):
    simulator = create_simulator(lambda a, b: np.abs(a - b))
    truncated = create_cheap_campaign(simulator, tmp_path, tolerance=None, budget=50).run()
    assert (truncated.stop_reason, truncated.cost) == ("budget", 50)
    completed = create_cheap_campaign(simulator, tmp_path, tolerance=None, budget=70).run()
    assert completed.history["n_default"].tolist() == [8, 16, 32, 50, 64, 70]
    assert completed.samples["index"].tolist() == list(range(70))


def test_the_paper_model_is_fitted_in_every_round(tmp_path):
    history = create_cheap_campaign(create_beam_simulator(), tmp_path, tolerance=1e-3).run().history
    assert (history["paper_error"] > history["smooth_error"]).all()
    assert (history["paper_fit_seconds"] > 0).all()
    assert history["smooth_error"].equals(history["error"])


def test_probability_campaign_has_reliable_sensitivity_only_if_globally_accurate(tmp_path):
    options = {"goal": "probability", "max_rounds": 2}
    inaccurate = create_local_campaign(
        create_pressure_simulator(), tmp_path / "rough", above=101335, **options
    ).run()
    with pytest.warns(UserWarning, match="sensitivity indices are unreliable"):
        assert not inaccurate.sensitivity.attrs["reliable"]
    plane = create_simulator(lambda a, b: 2 * a + b)
    sensitivity = (
        create_local_campaign(plane, tmp_path / "known", above=2.8, **options).run().sensitivity
    )
    assert sensitivity.attrs["reliable"]
    assert sensitivity["first_order"].tolist() == pytest.approx([0.8, 0.2], abs=0.01)
