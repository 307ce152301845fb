"""On degenerate runs, every method of `SmoothMTGP` gives valid results, and restores exactly."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from redouble import SmoothMTGP
from redouble.gp.ensemble.posterior import LatentPosterior

SIMULATORS = [
    lambda x, rng: np.sin(4 * x.sum(axis=1)),
    lambda x, rng: np.exp(30 * x[:, 0]),
    lambda x, rng: 1e9 + x[:, -1] ** 2,
    lambda x, rng: np.maximum(x[:, 0] - 0.8, 0),
    lambda x, rng: np.zeros(len(x)),
    lambda x, rng: rng.standard_cauchy(len(x)),
    lambda x, rng: np.where(x[:, 0] > 0.5, np.nan, -x[:, 0]),
    lambda x, rng: np.floor(3 * x[:, 0]),
]
DISTRIBUTIONS = [stats.uniform(), stats.norm(), stats.expon(), stats.beta(0.5, 0.5), stats.cauchy()]


def build_degenerate_case(seed):
    """Return a factory of one random unfitted model, and whether any of its runs succeeded."""
    rng = np.random.default_rng(seed)
    dimension, tasks = rng.integers(1, 4, 2)
    options = {
        "distributions": list(rng.choice(DISTRIBUTIONS, dimension)),
        "warp": [None, "log", "auto", "auto"][rng.integers(4)],
        "noise": [None, None, 0, 1e-4][rng.integers(4)],
        **[{}, {}, {"integers": {0: 3}}, {"categories": {0: 4}}][rng.integers(4)],
    }
    runs = []
    for _ in range(tasks):
        x = rng.random((rng.choice([0, 1, 2, 3, 9, 17]), dimension))
        x = [x, x, x.round(), 0.5 + 1e-6 * x][rng.integers(4)]
        runs.append((rng.choice(SIMULATORS)(x, rng), x))

    def build_model():
        model = SmoothMTGP(dimension, tasks, **options)
        for task, (y, x) in enumerate(runs):
            model.observe(task, y, x)
        return model

    return build_model, any(np.isfinite(y).any() for y, _ in runs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_all_methods_handle_degenerate_runs(seed):
    build_model, has_values = build_degenerate_case(seed)
    if not has_values:
        with pytest.raises(ValueError, match="nothing to fit"):
            build_model().fit()
        return
    model, restored = build_model(), build_model()
    model.fit()
    restored.restore(json.loads(json.dumps(model.hyperparameters(), allow_nan=False)))
    x = np.vstack([np.random.default_rng(0).random((5, model.dimension)), np.eye(model.dimension)])
    for task in range(model.tasks):
        low, high = model.predict(x, task).interval()
        assert np.all(low <= high)
        assert_array_equal(restored.mean(x, task), model.mean(x, task))
        assert model.cross_validate(task).mean.shape == (model.sizes[task],)
        assert model.predict(x[:0], task).variance.shape == (0,)
        for future in ([n + 8 for n in model.sizes], [x] * model.tasks):
            assert 0 <= model.future_mean_variance(task, future) < np.inf
            assert 0 <= model.future_integral_variance(np.ones(model.tasks), future) < np.inf
    results = model.gradient(x), model.sample(x), model.covariance(x, 0, x, model.tasks - 1)
    results += (*model.integrals(), model.task_correlation, model.noise_variance)
    assert all(np.isfinite(array).all() for array in results)


def test_task_fits_when_parent_covariance_is_indefinite(monkeypatch):
    jointly = LatentPosterior.predict_jointly

    def perturb_covariance(self, x, tasks):
        means, covariance = jointly(self, x, tasks)
        return means, covariance - 1e-6 * np.eye(len(x))

    monkeypatch.setattr(LatentPosterior, "predict_jointly", perturb_covariance)
    x, x_test = np.split(np.random.default_rng(0).random((48, 2)), [32])
    model = SmoothMTGP(2, tasks=2)
    model.observe(0, x.sum(axis=1), x)
    model.observe(1, 2 * x[:16].sum(axis=1), x[:16])
    model.fit()
    assert model.mean(x_test, 1) == pytest.approx(2 * x_test.sum(axis=1), abs=1e-2)
