"""The dense model's loss and its gradient, in torch."""

from collections.abc import Sequence

import numpy as np
import torch

from redouble.gp.kernels.stationary import compute_nugget, evaluate_profile
from redouble.gp.solvers.base import Covariance, compute_data_misfit


class DenseLikelihood:
    """r' K^-1 r + log det K at the most likely task means, averaged over the outputs."""

    def __init__(
        self,
        kernel: str,
        points: Sequence[np.ndarray],
        values: Sequence[np.ndarray],
        free_scale: bool,
    ) -> None:
        self._kernel, self._free_scale = kernel, free_scale
        counts = np.array([len(x) for x in points])
        membership = np.repeat(np.eye(len(counts)), counts, axis=0)
        self._membership = torch.from_numpy(membership)
        self._constants = torch.from_numpy(membership[:, counts > 0])
        self._x = torch.from_numpy(np.concatenate(points) - 0.5)
        self._y = torch.from_numpy(np.concatenate(values))

    def __call__(self, covariance: Covariance) -> tuple[float, Covariance | None]:
        membership, count = self._membership, len(self._y)
        z = self._x / torch.from_numpy(covariance.kernel)
        norms = (z * z).sum(dim=1)
        square_distances = torch.addmm(norms[:, None] + norms, z, z.T, alpha=-2)
        kernel, derivative = evaluate_profile(
            self._kernel, square_distances.clamp_(min=0).fill_diagonal_(0), torch
        )
        del square_distances
        tasks = membership @ torch.from_numpy(covariance.tasks) @ membership.T
        gram = tasks * kernel
        noise = covariance.noise + compute_nugget(count) * covariance.tasks.diagonal()
        gram.diagonal().add_(membership @ torch.from_numpy(noise))
        root, failure = torch.linalg.cholesky_ex(gram)
        del gram
        if failure:
            return np.nan, None

        whitened = torch.linalg.solve_triangular(root, self._y, upper=False)
        basis = torch.linalg.qr(torch.linalg.solve_triangular(root, self._constants, upper=False)).Q
        whitened -= basis @ (basis.T @ whitened)
        misfit, weights = compute_data_misfit(
            (whitened**2).sum(dim=0).numpy(), count, self._free_scale
        )
        loss = misfit + 2 * float(root.diagonal().log().sum())

        alpha = torch.linalg.solve_triangular(root.T, whitened, upper=True)
        adjoint = torch.cholesky_inverse(root).T  # symmetric: this only changes the memory order
        adjoint.addmm_(alpha * torch.from_numpy(weights), alpha.T, alpha=-1)
        by_noise = (adjoint.diagonal() @ membership).numpy()
        by_distance = tasks.mul_(derivative).mul_(adjoint).fill_diagonal_(0)
        by_log_lengths = 2 * (by_distance.sum(dim=1) @ (z * z) - (z * (by_distance @ z)).sum(dim=0))
        by_tasks = (membership.T @ adjoint.mul_(kernel) @ membership).numpy()
        return loss, Covariance(
            by_log_lengths.numpy() / covariance.kernel,
            by_tasks + np.diag(compute_nugget(count) * by_noise),
            by_noise,
        )
