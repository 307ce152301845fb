"""A claim requires holdout validation, and a design without aliasing."""

import warnings
from itertools import product

import numpy as np
import pytest
from scipy import stats

from redouble import FunctionSimulator, SobolDesign, Surrogate
from support.campaigns import create_cheap_campaign, create_local_campaign

SQUARE = {"a": (0, 1), "b": (0, 1)}


def run_campaign(directory, function, inputs=SQUARE, **options):
    simulator = FunctionSimulator(lambda x: function(*x.T), inputs=inputs, vectorised=True)
    return create_local_campaign(simulator, directory, **options).run()


def fit_table(function, x):
    """Return the surrogate of a table, and its warnings joined in one string."""
    names = "abc"[: x.shape[1]]
    runs = dict(zip(names, x.T, strict=True)) | {"y": function(*x.T)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        surrogate = Surrogate.fit(runs, dict.fromkeys(names, (0, 1)), ["y"])
    return surrogate, " ".join(str(warning.message) for warning in caught)


def build_grid(*levels):
    return np.array(list(product(*(np.linspace(0, 1, count) for count in levels))))


def compute_wave(a, b):
    return 3 + np.sin(6 * a + b) * np.cos(4 * b)


@pytest.mark.parametrize("seed", range(10))
def test_scrambling_preserves_the_net_and_balances_every_digit(seed):
    x = SobolDesign(6, 2, seed=seed, scramble=seed).points(1, 0, 64)
    for rows, columns in ((64, 1), (8, 8), (2, 32)):
        cells = np.floor(x[:, 0] * rows) * columns + np.floor(x[:, 1] * columns)
        assert len(set(cells)) == 64
    digits = (x[:16, :, None] * 2.0 ** np.arange(1, 21)).astype(int) % 2
    assert (digits.sum(axis=0) == 8).all()


def test_explicit_sobol_design_is_not_scrambled(tmp_path):
    result = run_campaign(tmp_path, compute_wave, design="sobol", seed=3, max_rounds=1)
    assert (result.samples[["a", "b"]] == SobolDesign(2, seed=3).points(0, 0, 8)).all(axis=None)


@pytest.mark.quick_cases("surrogate")
@pytest.mark.parametrize("goal", ["surrogate", "integral"])
def test_high_frequency_ripple_prevents_a_claim(tmp_path, goal):
    def compute_ripple(a, b):
        return np.exp(a + b / 2) * (1 + 0.08 * np.cos(64 * np.pi * a + 1))

    result = run_campaign(tmp_path, compute_ripple, goal=goal, tolerance=0.005, max_samples=32)
    assert result.stop_reason == "exhausted"


def test_design_samples_both_parities_of_an_integer_input(tmp_path):
    inputs = {"a": (0, 1), "n": range(1, 65)}
    result = run_campaign(
        tmp_path, lambda a, n: (1 + a) * n**0.5 * (1 + 0.2 * (n % 2)), inputs, max_samples=16
    )
    assert (result.samples["n"] % 2).sum() == 8
    assert result.error_bound > 0.05


def test_partial_doubling_meets_the_tolerance_and_reports_its_validation(tmp_path):
    result = run_campaign(
        tmp_path, compute_wave, tolerance=0.03, spread_tolerance=0, initial_samples=32
    )
    previous, last = result.history["n_default"].tolist()[-2:]
    x = np.random.default_rng(0).random((2000, 2))
    assert result.stop_reason == "tolerance" and last & (last - 1)
    assert f"the last {last - previous} runs were predicted to" in result.message
    assert "before they were made" in result.message
    assert np.linalg.norm(result.surrogate.mean(x) - compute_wave(*x.T)) < 0.03 * np.linalg.norm(
        compute_wave(*x.T)
    )


def test_first_round_is_validated_by_holding_out_its_last_runs(tmp_path):
    run_campaign(tmp_path, compute_wave, tolerance=1e-9, initial_samples=64, max_rounds=1)
    result = run_campaign(
        tmp_path, compute_wave, tolerance=0.05, max_rounds=1
    )  # so no extremes are run
    assert len(result.samples) == 64
    assert "the last 16 runs were predicted" in result.message
    assert "by a model that had not seen them" in result.message


def test_runs_outside_the_intervals_prevent_a_claim(tmp_path):
    calls = []

    def simulate_drift(a, b):
        calls.append(len(a))
        return 1 + a * b + (sum(calls) > 16) * 0.01 * np.sin(40 * a)

    run_campaign(tmp_path, simulate_drift, tolerance=None, initial_samples=16, max_rounds=2)
    result = run_campaign(tmp_path, simulate_drift, tolerance=0.05, max_rounds=2)
    assert result.summary()["check"]["contradicts"]
    assert result.stop_reason == "max_rounds"
    assert any("outside their 95% intervals" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("function", "x", "is_undetermined"),
    [
        (lambda a, b, c: (1 + a) ** 3 * (1 + b) / (1 + 2 * c) ** 3, build_grid(3, 3, 3), True),
        (lambda a, b: (1 + b) / np.hypot(1 - (0.5 + a) ** 2, 0.3), build_grid(5, 5), False),
        (compute_wave, build_grid(7, 7), False),
    ],
)
def test_grid_error_is_estimated_between_its_levels(function, x, is_undetermined):
    surrogate, text = fit_table(function, x)
    x_test = np.random.default_rng(0).random((2000, x.shape[1]))
    y, prediction = function(*x_test.T), surrogate.predict(x_test)
    low, high = prediction.interval()
    assert surrogate.output_errors()["error"].iloc[0] > np.std(prediction.mean - y) / 2
    assert ("cannot tell" in text) == is_undetermined
    assert is_undetermined or np.mean((low <= y) & (y <= high)) > 0.85
    assert "These new runs would help most: a = " in text


def test_one_at_a_time_sweep_warns_of_unknown_interactions():
    line = np.linspace(0, 1, 9)
    x = np.vstack([np.where(np.arange(3) == j, line[:, None], 0.5) for j in range(3)])
    assert "No run changes both 'a' and 'b'" in fit_table(lambda a, b, c: a * b + c, x)[1]


@pytest.mark.quick_cases("0", "1")
@pytest.mark.parametrize("seed", range(8))
def test_a_cluster_does_not_narrow_the_intervals_elsewhere(seed):
    def simulate(a, b):
        return 2 + np.sin(3 * a) * np.cos(2 * b)

    rng = np.random.default_rng(seed)
    x = np.vstack([rng.random((24, 2)), 0.05 * rng.random((150, 2))])
    x_test = rng.random((1000, 2))
    low, high = fit_table(simulate, x)[0].predict(x_test).interval()
    assert np.mean((low <= simulate(*x_test.T)) & (simulate(*x_test.T) <= high)) > 0.85


PLATEAUS = {
    "overflow": (lambda a, b: np.maximum(a + b - 1.5, 0), {"above": 0}, 0.125),
    "a trace of overflow": (lambda a, b: np.maximum(a + b - 1.5, 0), {"above": 1e-6}, 0.125),
    "a weir": (lambda a, b: np.maximum(a + b - 1.5, 0) ** 1.5, {"above": 0}, 0.125),
    "a count": (lambda a, b: np.floor(3 * a + 2 * b), {"above": 3}, 1 / 12),
    "a flag": (lambda a, b: 1.0 * (a**2 + b**2 < 0.5), {"above": 0}, np.pi / 8),
    "a clip": (lambda a, b: np.minimum(a * b, 0.5), {"below": 0.5}, 0.5 + np.log(2) / 2),
}


@pytest.mark.quick_cases("overflow")
@pytest.mark.quick_cases("overflow", "a flag")
@pytest.mark.parametrize("name", PLATEAUS)
def test_table_gives_the_probability_for_a_threshold_on_a_plateau(name):
    function, threshold, exact = PLATEAUS[name]
    surrogate = fit_table(function, SobolDesign(2, seed=1, scramble=1).points(0, 0, 128))[0]
    probability = surrogate.probability(**threshold)
    low, high = probability.interval(0.99)
    assert low - 1e-3 <= exact <= high + 1e-3
    assert probability.mean == pytest.approx(exact, rel=0.25)
    assert not probability.warnings


def test_probability_beyond_a_clipped_value_is_zero():
    surrogate = fit_table(PLATEAUS["overflow"][0], np.random.default_rng(0).random((64, 2)))[0]
    assert surrogate.probability(below=0).mean == 0
    assert surrogate.probability(above=-1e-9).mean == 1
    assert surrogate.quantile(0.5).mean == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["overflow", "a count"])
def test_campaign_gives_the_probability_for_a_threshold_on_a_plateau(tmp_path, name):
    function, threshold, exact = PLATEAUS[name]
    result = run_campaign(tmp_path, function, goal="probability", max_samples=256, **threshold)
    assert result.stop_reason == "tolerance"
    assert result.probability.mean == pytest.approx(exact, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_steep_second_failure_mode_is_found(tmp_path, seed):
    result = run_campaign(
        tmp_path,
        lambda a, b: np.minimum(0.2 * (5 - a), 2 * (3.5 + b)),
        dict.fromkeys("ab", stats.norm()),
        goal="probability",
        below=0,
        seed=seed,
        max_samples=256,
    )
    assert result.probability.mean == pytest.approx(2.33e-4, rel=0.05)


def test_outlier_beyond_the_threshold_contributes_to_the_probability():
    x = SobolDesign(2, seed=0, scramble=0).points(0, 0, 32)

    def compute_spike(a, b):
        return 1 + a + b**2 / 2 + 10 * (np.hypot(a - x[9, 0], b - x[9, 1]) < 0.04)

    surrogate, text = fit_table(compute_spike, x)
    low, high = surrogate.probability(above=5).interval()
    assert "is suspect" in text
    assert 0 < low < 0.005 < high


def test_outlier_in_a_non_steering_output_is_reported(tmp_path):
    is_corrupted = []

    def simulate(x):
        is_corrupted.append(len(is_corrupted) == 20)
        return np.sin(3 * x[0]) + x[1], 1 + x[0] * x[1] + 3 * is_corrupted[-1]

    simulator = FunctionSimulator(simulate, inputs=SQUARE, outputs=["y", "z"])
    result = create_local_campaign(simulator, tmp_path, initial_samples=64).run()
    (warning,) = result.warnings
    row = result.samples.iloc[[20]]
    assert "Index 20" in warning and "'z'" in warning
    assert result.surrogate.mean(row, output="z") == pytest.approx(row["z"].to_numpy())


def test_sensitivity_intervals_contain_the_exact_ishigami_indices():
    def ishigami(*x):
        a, b, c = np.pi * (2 * np.array(x) - 1)
        return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)

    widths = []
    for n in (32, 128):
        table = fit_table(ishigami, np.random.default_rng(0).random((n, 3)))[0].sensitivity()
        for name, exact in (
            ("first_order", [0.3139, 0.4424, 0]),
            ("total", [0.5576, 0.4424, 0.2437]),
        ):
            assert ((table[f"{name}_low"] <= exact) & (exact <= table[f"{name}_high"])).all()
        widths.append((table["total_high"] - table["total_low"]).max())
    assert widths[1] < 0.05 < widths[0]


@pytest.mark.quick_cases("False")
@pytest.mark.parametrize("is_profitable", [True, False])
def test_summary_reports_whether_the_cheap_task_is_profitable(tmp_path, is_profitable):
    def simulate(x, task):
        if task == "fine":
            return compute_wave(*x)
        return 0.9 * compute_wave(*x) + x[0] if is_profitable else np.cos(9 * x[0] * x[1])

    simulator = FunctionSimulator(simulate, inputs=SQUARE, tasks=["cheap", "fine"], costs=[1, 5])
    options = {"initial_samples": {"cheap": 64, "fine": 16}, "tolerance": None, "max_rounds": 2}
    result = create_cheap_campaign(simulator, tmp_path, **options).run()
    assert result.summary()["cheap_tasks"]["pays"] == is_profitable
    assert is_profitable or result.history["n_cheap"].tolist() == [64, 64]


def test_coarse_grid_does_not_replace_the_initial_design_of_a_probability(tmp_path):
    a, b, c = build_grid(3, 3, 3).T
    runs = {"a": a, "b": b, "c": c, "y": a + b + c}
    options = {"goal": "probability", "above": 2.5, "runs": runs, "max_rounds": 1}
    result = run_campaign(tmp_path, lambda a, b, c: a + b + c, SQUARE | {"c": (0, 1)}, **options)
    assert len(result.samples) == 35
    assert result.error_bound is None
