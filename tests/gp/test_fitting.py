"""The accuracy and robustness of fits, on regular and degenerate data."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import redouble
from redouble import DenseMTGP, FastMTGP, LatticeDesign, SobolDesign
from support.dense_gp import observe_tasks, sample_values

X = np.random.default_rng(0).random((200, 2))
MODELS = {
    "net": lambda **options: FastMTGP(SobolDesign(2, 2, seed=1), **options),
    "lattice": lambda **options: FastMTGP(LatticeDesign(2, 2, seed=1), **options),
    "gcv": lambda **options: FastMTGP(SobolDesign(2, 2, seed=1), loss="gcv", **options),
    "dense": lambda **options: DenseMTGP(SobolDesign(2, 2, seed=1), **options),
}


def evaluate_wave(x):
    return np.sin(2 * np.pi * x[:, 0]) + 0.5 * np.cos(2 * np.pi * x[:, 1])


def evaluate_other_wave(x):
    return np.cos(4 * np.pi * x[:, 0]) - np.sin(2 * np.pi * x[:, 1])


def observe_functions(model, functions, sizes):
    pairs = enumerate(zip(functions, sizes, strict=True))
    return observe_tasks(model, [f(model.design.points(task, 0, n)) for task, (f, n) in pairs])


def compute_error(model, function, task=1):
    return np.linalg.norm(model.mean(X, task) - function(X)) / np.linalg.norm(function(X))


def test_the_papers_rosenbrock_case_is_within_one_percent():
    simulator, design = redouble.load("rosenbrock"), SobolDesign(2, 3, seed=7)
    functions = [
        lambda x, name=name: simulator.evaluate(simulator.inputs.from_unit(x), name)[:, 0]
        for name in simulator.tasks
    ]
    model = observe_functions(FastMTGP(design), functions, (2**15, 2**14, 2**13))
    report = model.fit()
    assert report.stop_reason == "converged"
    assert all(
        compute_error(model, function, task) < 0.01 for task, function in enumerate(functions)
    )
    # Its last two tasks are nearly equal, which makes a narrow valley in the loss.
    assert report.loss - model.fit(max_steps=400, tolerance=0).loss < 20


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("second", "correlation"),
    [
        (evaluate_wave, 1),
        (lambda x: evaluate_wave(x) + 1e-9 * evaluate_other_wave(x), 1),
        (lambda x: -1e12 * evaluate_wave(x), -1),
        (lambda x: 1e-12 * evaluate_other_wave(x), 0),
    ],
)
def test_task_correlation_is_learned(name, second, correlation):
    model = observe_functions(
        MODELS[name](), (evaluate_wave, second), (64, 64) if name == "dense" else (256, 256)
    )
    report = model.fit()
    assert np.isfinite(report.loss)
    assert report.stop_reason in ("converged", "max_steps")
    assert model.task_correlation[0, 1] == pytest.approx(
        correlation, abs=0.5 - 0.4 * correlation**2
    )
    assert compute_error(model, second) < 0.1
    assert np.all(model.predict(np.vstack([X, model.design.points(1, 0, 8)])).variance >= 0)
    assert model.integrate([1, -1]).variance >= 0


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("noise", [None, 0.01])
def test_results_do_not_depend_on_units(name, noise):
    def fit_model(scale, offset):
        model = MODELS[name](noise=noise and noise * scale**2)
        observe_tasks(model, [offset + scale * y for y in sample_values(model.design, (32, 16))])
        model.fit(max_steps=25)
        return model

    unscaled = fit_model(1, 0)
    for scale, offset in ((1e-12, 0), (1e12, -3e13), (1e-120, 0)):
        model = fit_model(scale, offset)
        assert_allclose((model.mean(X) - offset) / scale, unscaled.mean(X), atol=1e-7)
        assert_allclose(
            model.predict(X).variance / scale**2, unscaled.predict(X).variance, rtol=1e-6
        )
        assert model.integrate().variance / scale**2 == pytest.approx(unscaled.integrate().variance)


@pytest.mark.parametrize("name", ["net", "lattice"])
def test_task_noise_is_learned_or_fixed(name):
    rng = np.random.default_rng(0)
    functions = [
        lambda x, s=s: evaluate_wave(x) + s * rng.standard_normal(len(x)) for s in (0.1, 0.5)
    ]
    model = observe_functions(MODELS[name](), functions, (1024, 1024))
    model.fit()
    assert_allclose(model.noise_variance, [0.01, 0.25], rtol=0.25)
    model = observe_functions(MODELS[name](noise=[0.02, None]), functions, (1024, 1024))
    model.fit()
    assert model.noise_variance.tolist() == [0.02, pytest.approx(0.25, rel=0.25)]


@pytest.mark.parametrize(
    "design",
    [SobolDesign(2, seed=1), LatticeDesign(2, seed=1), LatticeDesign(2, seed=1, tent=True)],
)
def test_one_noise_free_task_is_interpolated(design):
    x = design.points(0, 0, 256)
    model = observe_tasks(FastMTGP(design, noise=0), [np.exp(x.sum(axis=1))])
    model.fit()
    assert_allclose(model.mean(x), np.exp(x.sum(axis=1)), rtol=1e-6)
    assert model.predict(x).variance.max() < 1e-6 * model.predict(X).variance.mean()
    low, high = model.integrate([1]).interval(0.999)
    assert low < (np.e - 1) ** 2 < high
    assert np.isfinite(model.mean([[0, 0], [1, 1]])).all()


def test_tent_transform_reduces_error_of_nonperiodic_function():
    def evaluate_ramp(x):
        return np.exp(x[:, 0]) + x[:, 0] * x[:, 1]

    errors = []
    for tent in (False, True):
        model = observe_functions(
            FastMTGP(LatticeDesign(2, seed=1, tent=tent)), [evaluate_ramp], [1024]
        )
        model.fit()
        errors.append(compute_error(model, evaluate_ramp, 0))
    assert errors[1] < errors[0] / 5


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("sizes", [(1, 0), (1, 1), (0, 2), (2, 1), (32, 0), (1, 32), (32, 2)])
def test_tiny_tasks_stay_finite_and_uncertain(name, sizes):
    model = observe_functions(MODELS[name](), (evaluate_wave, evaluate_wave), sizes)
    assert np.isfinite(model.fit(max_steps=60).loss)
    smallest_task = int(np.argmin(sizes))
    prediction = model.predict(X, smallest_task)
    assert np.isfinite(prediction.mean).all()
    assert 1e-4 < prediction.variance.mean() < np.inf
    assert np.isfinite(model.integrals().covariance).all()
    assert len(model.cross_validate(smallest_task).mean) == min(sizes)


@pytest.mark.parametrize("name", MODELS)
def test_constant_or_failed_task_does_not_degrade_other_tasks(name):
    for value in (0.1, np.nan):
        model = observe_functions(
            MODELS[name](), (lambda x, v=value: np.full(len(x), v), evaluate_wave), (128, 64)
        )
        model.fit(max_steps=60)
        assert compute_error(model, evaluate_wave) < 0.15
        assert np.isfinite(model.predict(X, 0).variance).all()
    model = observe_tasks(MODELS[name](), [np.full(8, 0.1), np.zeros(4)])
    assert model.fit().stop_reason == "nothing_to_fit"
    assert_array_equal(model.mean(X, 0), 0.1)
    assert model.integrate([1, 1]).mean == 0.1


def test_low_rank_finds_two_groups_of_tasks():
    model = FastMTGP(SobolDesign(2, 4, seed=1), rank=2)
    observe_functions(
        model, (evaluate_wave, evaluate_other_wave, evaluate_wave, evaluate_other_wave), (128,) * 4
    ).fit()
    assert model.task_correlation[0, 2] > 0.95
    assert model.task_correlation[1, 3] > 0.95
    assert abs(model.task_correlation[0, 1]) < 0.5


def test_many_inputs_do_not_overflow():
    model = FastMTGP(SobolDesign(1000, seed=1))
    observe_functions(model, [evaluate_wave], [64]).fit(max_steps=60)
    assert np.isfinite(model.predict(np.full((1, 1000), 0.3)).variance).all()


def evaluate_with_failures(x):
    return np.where(x[:, 0] < 0.1, np.nan, evaluate_wave(x))


def test_imputed_fit_is_close_to_exact_likelihood_fit(monkeypatch):
    losses = []
    for entries in (2**30, 0):
        monkeypatch.setattr("redouble.gp.separable.fast._MAX_EXACT_ENTRIES", entries)
        model = observe_functions(
            MODELS["net"](), (evaluate_with_failures, evaluate_with_failures), (512, 128)
        )
        losses.append(model.fit().loss)
    assert losses[1] < losses[0] + 0.02 * sum(model.sizes)


@pytest.mark.parametrize("name", ["net", "gcv"])
def test_failure_region_raises_variance_only_locally(name):
    complete, incomplete = (
        observe_functions(MODELS[name](), (f, f), (2048, 512))
        for f in (evaluate_wave, evaluate_with_failures)
    )
    complete.fit()
    incomplete.fit()
    errors = [
        np.nanstd(model.mean(X) - evaluate_with_failures(X)) for model in (complete, incomplete)
    ]
    assert errors[1] < 2 * errors[0]
    variances = incomplete.predict(X).variance
    assert variances[X[:, 0] < 0.08].mean() > 3 * variances[X[:, 0] > 0.2].mean()


@pytest.mark.parametrize("name", MODELS)
def test_steps_and_stop_reasons(name):
    model = MODELS[name]()
    observe_tasks(model, sample_values(model.design, (32, 16)))
    short, long = model.fit(max_steps=3), model.fit(max_steps=150, tolerance=0)
    assert (short.steps, short.stop_reason, long.steps) == (3, "max_steps", 150)
    refit = model.fit()
    assert refit.stop_reason == "converged"
    assert refit.loss <= long.loss + 1e-6 < short.loss


def test_warm_start_reaches_loss_of_cold_start():
    simulator, design = redouble.load("borehole"), SobolDesign(8, 2, seed=7)
    values = [
        simulator.evaluate(simulator.inputs.from_unit(design.points(task, 0, 512)), name)[:, 0]
        for task, name in enumerate(simulator.tasks)
    ]
    warm = FastMTGP(design)
    for n in 2 ** np.arange(2, 10):
        report = observe_tasks(warm, [y[warm.sizes[0] : n] for y in values]).fit()
    assert report.loss < observe_tasks(FastMTGP(design), values).fit().loss + 5


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_rebuilt_from_its_hyperparameters(name):
    first, second = MODELS[name](), MODELS[name]()
    values = sample_values(first.design, (64, 16))
    observe_tasks(first, [y[:16] for y in values]).fit(max_steps=20)
    second.restore(json.loads(json.dumps(first.hyperparameters())))
    observe_tasks(second, [y[:16] for y in values])
    assert_array_equal(first.predict(X).variance, second.predict(X).variance)
    for model in (first, second):
        model.observe(0, values[0][16:])
        model.fit(max_steps=20)
    assert first.hyperparameters() == second.hyperparameters()


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr("redouble.gp.compiled.threads._WORK_PER_THREAD", 1)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(
            "redouble.gp.compiled.threads.get_thread_count", lambda threads=threads: threads
        )
        model = observe_functions(
            MODELS["net"](), (evaluate_wave, evaluate_other_wave), (2**14, 2**9)
        )
        model.fit(max_steps=5)
        results.append(vars(model.predict(X[:20])))
    np.testing.assert_equal(*results)
