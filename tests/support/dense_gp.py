"""The models written out as dense algebra, from the formulas and the saved format alone."""

from math import factorial

import numpy as np
from scipy.special import bernoulli, comb

from redouble import DenseMTGP, SobolDesign


def compute_walsh_kernels(x, other):
    """Return the kernels of orders 1 to 4 at `x` XOR `other`, on a new last axis."""
    digits = (x * 2**52).astype(np.int64) ^ (other * 2**52).astype(np.int64)
    z = digits / 2**52
    beta = np.where(z > 0, 1 - np.frexp(z)[1], 0)
    t1, t2, t3 = (np.where(z > 0, 2.0 ** (-nu * beta), 0) for nu in (1, 2, 3))
    series = sum((1 - 2 * (digits >> (52 - a) & 1)) / 8 ** (a - 1) for a in range(1, 22))
    fourth = -1 - 2 / 3 * beta * z**3 + 5 * (1 - t1) * z**2 - 43 / 9 * (1 - t2) * z
    orders = [
        1 - 3 * t1,
        -1 - beta * z + 5 / 2 * (1 - t1),
        -1 + beta * z**2 - 5 * (1 - t1) * z + 43 / 18 * (1 - t2),
        fourth + 701 / 294 * (1 - t3) + beta * (series / 48 - 1 / 42),
    ]
    return np.stack(orders, axis=-1)


def compute_bernoulli_kernels(x, other):
    z, orders = (x - other) % 1, []
    for p in (2, 4, 6, 8):
        polynomial = np.polyval(comb(p, np.arange(p + 1)) * bernoulli(p), z)
        orders.append((-1) ** (p // 2 + 1) * (2 * np.pi) ** p / factorial(p) * polynomial)
    return np.stack(orders, axis=-1)


def build_product_kernel(design, weights):
    """Return Q(x, other) and its integral, scaled so that Q(x, x) is that integral plus 1."""
    compute_orders = (
        compute_walsh_kernels if isinstance(design, SobolDesign) else compute_bernoulli_kernels
    )

    def compute_product(x, other):
        return (1 + (compute_orders(x[:, None], other[None]) * weights).sum(axis=-1)).prod(axis=-1)

    zero = np.zeros((1, design.dimension))
    constant = 1 / (compute_product(zero, zero)[0, 0] - 1)
    return lambda x, other: constant * compute_product(x, other), constant


def build_radial_kernel(name, lengths):
    def kernel(x, other):
        r = np.linalg.norm((x[:, None] - other[None]) / lengths, axis=-1)
        return {
            "se": np.exp(-(r**2) / 2),
            "matern32": (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
            "matern52": (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
        }[name]

    return kernel


def compute_task_correlation(angles):
    loadings = np.zeros_like(angles)
    for task, row in enumerate(angles):
        for column, angle in enumerate(row):
            loadings[task, column] = np.tanh(angle) / np.cosh(row[:column]).prod()
    shared = loadings @ loadings.T
    return shared + np.diag(1 - shared.diagonal())


def sample_values(design, sizes, seed=0, outputs=None):
    """Return values of related tasks that have different scales and a little noise."""
    rng, values = np.random.default_rng(seed), []
    for task, n in enumerate(sizes):
        x = design.points(task, 0, n)[:, :, None]
        waves = np.sin(2 * np.pi * x + 0.3 * task + np.arange(outputs or 1)).sum(axis=1)
        y = (1 + task) * (2 + waves + 0.05 * rng.standard_normal(waves.shape))
        values.append(y if outputs else y[:, 0])
    return values


def observe_tasks(model, values):
    for task, y in enumerate(values):
        model.observe(task, y)
    return model


def randomise_hyperparameters(model, seed=0, outputs=1):
    """Give the model arbitrary, well-conditioned hyperparameters."""
    rng, state = np.random.default_rng(seed), model.hyperparameters()
    for name in ("log_kernel", "angles", "log_deviation", "log_task_deviations"):
        state[name] = (state[name] + rng.uniform(-0.8, 0.8, np.shape(state[name]))).tolist()
    state["log_noise"] = rng.uniform(-5, -3, model.tasks).tolist()
    state["scales"] = rng.uniform(0.5, 2, (model.tasks, outputs)).tolist()
    model.restore(state)
    return model


class DenseReference:
    """One output's posterior, on the runs that succeeded."""

    def __init__(self, model, values, *, output=0, noise=None, smoothness=None, kernel="se"):
        state = {name: np.array(value) for name, value in model.hyperparameters().items()}
        weights = np.exp(state["log_kernel"])
        if isinstance(model, DenseMTGP):
            self.kernel, self.constant = build_radial_kernel(kernel, weights), None
        else:
            weights *= True if smoothness is None else np.arange(1, 5) == smoothness
            self.kernel, self.constant = build_product_kernel(model.design, weights)
        self.scales = state["scales"][:, output]
        self.sds = self.scales * np.exp(state["log_deviation"] + state["log_task_deviations"])
        self.task_covariance = compute_task_correlation(state["angles"]) * np.outer(
            self.sds, self.sds
        )
        learned = np.exp(state["log_noise"]) * self.sds**2
        self.noise = learned if noise is None else np.broadcast_to(noise, learned.shape)
        y = np.concatenate(values)
        is_valid = ~np.isnan(y)
        self.y = y[is_valid]
        self.x = np.vstack([model.design.points(t, 0, len(v)) for t, v in enumerate(values)])[
            is_valid
        ]
        self.run_tasks = np.repeat(np.arange(model.tasks), list(map(len, values)))[is_valid]
        self.gram = self.task_covariance[np.ix_(self.run_tasks, self.run_tasks)] * self.kernel(
            self.x, self.x
        )
        self.gram += np.diag(self.noise[self.run_tasks])
        self.inverse = np.linalg.inv(self.gram)
        self.active_tasks = np.unique(self.run_tasks)
        self.indicators = (self.run_tasks == self.active_tasks[:, None]).astype(float)
        self.mean_covariance = np.linalg.inv(self.indicators @ self.inverse @ self.indicators.T)

    def estimate_task_means(self, loss="mle"):
        metric = self.indicators @ self.inverse
        if loss == "gcv":  # which is taken on standardised outputs
            metric = metric * self.scales[self.run_tasks] ** 2 @ self.inverse
        return np.linalg.solve(metric @ self.indicators.T, metric @ self.y)

    def compute_coefficients(self, loss="mle"):
        return self.inverse @ (self.y - self.estimate_task_means(loss) @ self.indicators)

    def compute_loss(self):
        return self.y @ self.compute_coefficients() + np.linalg.slogdet(self.gram)[1]

    def compute_cross_covariance(self, x, task):
        return self.task_covariance[task, self.run_tasks] * self.kernel(x, self.x)

    def mean(self, x, task, loss="mle"):
        level = self.estimate_task_means(loss) @ (self.active_tasks == task)
        return level + self.compute_cross_covariance(x, task) @ self.compute_coefficients(loss)

    def compute_covariance_update(self, cross, levels, other_cross, other_levels):
        bias = levels - cross @ self.inverse @ self.indicators.T
        other_bias = other_levels - other_cross @ self.inverse @ self.indicators.T
        return bias @ self.mean_covariance @ other_bias.T - cross @ self.inverse @ other_cross.T

    def covariance(self, x, task, other_x, other_task):
        sides = self.compute_cross_covariance(x, task), self.active_tasks == task
        others = self.compute_cross_covariance(other_x, other_task), self.active_tasks == other_task
        return self.task_covariance[task, other_task] * self.kernel(
            x, other_x
        ) + self.compute_covariance_update(*sides, *others)

    def variance(self, x, task):
        return self.covariance(x, task, x, task).diagonal()

    def integrals(self, loss="mle", kernel_integral=None, double_integral=None):
        """Return the active tasks' moments. Both integrals default to the kernel's constant."""
        single = self.constant if kernel_integral is None else kernel_integral
        double = self.constant if double_integral is None else double_integral
        cross, levels = (
            self.task_covariance[np.ix_(self.active_tasks, self.run_tasks)] * single,
            np.eye(len(self.active_tasks)),
        )
        prior = double * self.task_covariance[np.ix_(self.active_tasks, self.active_tasks)]
        mean = self.estimate_task_means(loss) + cross @ self.compute_coefficients(loss)
        return mean, prior + self.compute_covariance_update(cross, levels, cross, levels)
