"""The surrogates that a user would otherwise pick: SMT, BoTorch, OpenTURNS and scikit-learn.

Each function fits the runs of every task, `x[t]` (n_t, d) and `y[t]` (n_t,), and returns a
predictor of the last task. Inputs come from `transform_peer_inputs`; outputs are untransformed.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

Runs = Sequence[np.ndarray]
# From (m, d) points to the (m,) mean, and the (m,) variance if the model has one.
Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]

_MAX_TERMS = 800
_HYPERBOLIC_NORM = 0.75


def flag_unbounded(distributions: Sequence[Any]) -> list[bool]:
    return [not np.isfinite(distribution.support()).all() for distribution in distributions]


def transform_peer_inputs(x: np.ndarray, distributions: Sequence[Any]) -> np.ndarray:
    """Map unit-cube points to normal scores if unbounded, or else to fractions of the range."""
    columns = []
    for u, distribution, is_unbounded in zip(
        x.T, distributions, flag_unbounded(distributions), strict=True
    ):
        low, high = distribution.support()
        columns.append(ndtri(u) if is_unbounded else (distribution.ppf(u) - low) / (high - low))
    return np.column_stack(columns)


def _train_smt_model(model: Any) -> Predictor:
    with warnings.catch_warnings(action="ignore"):
        model.train()
    return lambda x: (model.predict_values(x)[:, 0], model.predict_variances(x)[:, 0])


def fit_kriging(x: Runs, y: Runs, is_normal: Sequence[bool]) -> Predictor:
    """Fit SMT's KRG, with a squared-exponential kernel and two starts."""
    from smt.surrogate_models import KRG

    model = KRG(corr="squar_exp", n_start=2, print_global=False)
    model.set_training_values(x[-1], y[-1])
    return _train_smt_model(model)


def fit_co_kriging(x: Runs, y: Runs, is_normal: Sequence[bool]) -> Predictor:
    """Fit SMT's MFK, with its defaults."""
    from smt.applications.mfk import MFK

    model = MFK(print_global=False)
    for task in range(len(x) - 1):
        model.set_training_values(x[task], y[task], name=task)
    model.set_training_values(x[-1], y[-1])
    return _train_smt_model(model)


def fit_single_task_gp(x: Runs, y: Runs, is_normal: Sequence[bool]) -> Predictor:
    """Fit BoTorch's SingleTaskGP, with its defaults."""
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    # Its priors assume the unit cube, which normal scores leave.
    scaling = (
        Normalize(len(is_normal), indices=np.flatnonzero(is_normal).tolist())
        if any(is_normal)
        else None
    )
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(0)
        runs = torch.tensor(x[-1]), torch.tensor(y[-1])[:, None]
        model = SingleTaskGP(*runs, input_transform=scaling)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with torch.no_grad():
            posterior = model.posterior(torch.tensor(points))
            return posterior.mean[:, 0].numpy(), posterior.variance[:, 0].numpy()

    return predict


def fit_matern(x: Runs, y: Runs, is_normal: Sequence[bool]) -> Predictor:
    """Fit scikit-learn's GP, with white noise and Matern 3/2 or 5/2 by marginal likelihood."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    def fit_gp(smoothness: float) -> Any:
        correlation = kernels.Matern(np.ones(len(is_normal)), (1e-2, 1e3), nu=smoothness)
        # The default bound on the white term, 1e-5, would cap its accuracy on a smooth function.
        kernel = kernels.ConstantKernel() * correlation + kernels.WhiteKernel(1e-4, (1e-10, 1))
        with warnings.catch_warnings(action="ignore"):
            return GaussianProcessRegressor(kernel, normalize_y=True).fit(x[-1], y[-1])

    model = max(map(fit_gp, (1.5, 2.5)), key=lambda gp: gp.log_marginal_likelihood_value_)

    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings(action="ignore"):
            mean, sd = model.predict(points, return_std=True)
        return mean, sd**2

    return predict


def fit_sparse_chaos(x: Runs, y: Runs, is_normal: Sequence[bool]) -> Predictor:
    """Fit OpenTURNS' polynomial chaos by LARS and corrected leave-one-out, among 800 polynomials.

    They come in the hyperbolic order of Blatman and Sudret (2011). By total degree, 800 terms in
    20 inputs would not even hold each input's cube, and the error on Welch20D is ten times larger.
    """
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()  # so that its CPU time is that of one thread, as the others' is
    marginals = [ot.Normal() if is_unbounded else ot.Uniform(0, 1) for is_unbounded in is_normal]
    basis = ot.OrthogonalProductPolynomialFactory(
        [ot.StandardDistributionPolynomialFactory(marginal) for marginal in marginals],
        ot.HyperbolicAnisotropicEnumerateFunction(len(is_normal), _HYPERBOLIC_NORM),
    )
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        ot.Sample(x[-1]),
        ot.Sample(y[-1][:, None]),
        ot.JointDistribution(marginals),
        ot.FixedStrategy(basis, _MAX_TERMS),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    polynomial = algorithm.getResult().getMetaModel()
    return lambda points: (np.array(polynomial(ot.Sample(points)))[:, 0], None)


PEERS = {
    "KRG": fit_kriging,
    "BoTorch": fit_single_task_gp,
    "chaos": fit_sparse_chaos,
    "Matern": fit_matern,
    "MFK": fit_co_kriging,
}
