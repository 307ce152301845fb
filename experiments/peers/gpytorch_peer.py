"""The paper's "CG SE": GPyTorch's exact GP with a squared-exponential kernel.

Solver settings are GPyTorch's defaults: Cholesky up to 800 points and preconditioned conjugate
gradients above that, with a noise variance of at least 1e-4 on the standardised outputs.
"""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import gpytorch
import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning

_LEARNING_RATE = 0.1


class GPyTorchGP:
    """A multitask GP on the (n_t, d) points `x` and (n_t,) values `y` of each task."""

    def __init__(self, x: Sequence[np.ndarray], y: Sequence[np.ndarray], *, seed: int) -> None:
        self._seed = seed
        self._centres = [float(values.mean()) for values in y]
        self._scales = [float(values.std()) or 1.0 for values in y]
        standardised = zip(y, self._centres, self._scales, strict=True)
        self._x = torch.cat([_append_task_column(points, task) for task, points in enumerate(x)])
        self._y = torch.cat(
            [torch.tensor((v - centre) / scale) for v, centre, scale in standardised]
        )
        with self._use_seed():
            self._model = _MultitaskExactGP(self._x, self._y, tasks=len(x)).double()

    def fit(self, steps: int, *, seconds: float | None = None) -> int:
        """Maximise the marginal likelihood by Rprop, within `seconds`. Return the step count."""
        deadline = time.monotonic() + (seconds or math.inf)
        model = self._model.train()
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        optimiser = torch.optim.Rprop(model.parameters(), lr=_LEARNING_RATE)
        with self._use_seed():
            for step in range(steps):
                if time.monotonic() > deadline:
                    return step
                optimiser.zero_grad()
                (-likelihood(model(self._x), self._y)).backward()
                optimiser.step()
        return steps

    def mean(self, x: np.ndarray, task: int) -> np.ndarray:
        """Return the (m,) posterior mean of `task` at the (m, d) points `x`."""
        with self._use_seed(), torch.no_grad(), gpytorch.settings.skip_posterior_variances():
            standardised = self._model.eval()(_append_task_column(x, task)).mean.numpy()
        return self._centres[task] + self._scales[task] * standardised

    @contextmanager
    def _use_seed(self) -> Iterator[None]:
        # Unconverged solves are part of what is measured: they show in the test error.
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)
            torch.manual_seed(self._seed)
            yield


class _MultitaskExactGP(gpytorch.models.ExactGP):
    """R(t, t') Q(x, x') with a constant mean per task. The last input column is the task."""

    def __init__(self, x: torch.Tensor, y: torch.Tensor, *, tasks: int) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.task_means = torch.nn.Parameter(torch.zeros(tasks))
        self.kernel = _ProductKernel(x.shape[1] - 1, tasks)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        means = self.task_means[x[:, -1].long()]
        return gpytorch.distributions.MultivariateNormal(means, self.kernel(x))


class _ProductKernel(gpytorch.kernels.Kernel):
    def __init__(self, dimension: int, tasks: int) -> None:
        super().__init__()
        self.inputs = gpytorch.kernels.RBFKernel(ard_num_dims=dimension)
        self.tasks = gpytorch.kernels.IndexKernel(num_tasks=tasks, rank=tasks)

    def forward(self, left: torch.Tensor, right: torch.Tensor, **_options: object) -> torch.Tensor:
        # Two thin products spread R over the points faster than IndexKernel's own lookup does.
        covariance = self.tasks.covar_matrix.to_dense()
        rows, columns = (
            torch.nn.functional.one_hot(x[:, -1].long(), len(covariance)).to(x.dtype)
            for x in (left, right)
        )
        return self.inputs.forward(left[:, :-1], right[:, :-1]) * (rows @ covariance @ columns.T)


def _append_task_column(x: np.ndarray, task: int) -> torch.Tensor:
    return torch.tensor(np.column_stack([x, np.full(len(x), task)]))
