"""The seeded cases. Each takes a temporary directory and returns a nested dict of results.

They use only the documented API, and return no timings and no message text.
"""

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from redouble import (
    Campaign,
    Curve,
    DenseMTGP,
    ExternalSimulator,
    FastMTGP,
    FunctionSimulator,
    Inputs,
    LatticeDesign,
    Result,
    SmoothMTGP,
    SobolDesign,
    Surrogate,
    load_result,
)

type Results = dict[str, Any]

_UNIT_SQUARE = {"a": (0, 1), "b": (0, 1)}
_TWO_TASKS = {"tasks": ["coarse", "fine"], "costs": [0.25, 1]}
_CAMPAIGN_OPTIONS: dict[str, Any] = {"workers": 0, "tracking": False, "progress": False}
_TIMES = np.linspace(0, 1, 24)
_METALS = {"steel": 0.6, "brass": 0.0, "lead": 1.0}
_QUERY = pd.DataFrame(np.random.default_rng(1).uniform(0.05, 0.95, (12, 2)), columns=["a", "b"])
_HISTORY_COLUMNS = r"^(round|n_.*|failures|cost|noise|integral.*|.*error.*)$"


def get_attributes(source: Any, *names: str) -> Results:
    return {name: getattr(source, name) for name in names}


def describe_estimate(estimate: Any) -> Results:
    low, high = estimate.interval(0.95)
    return {"mean": estimate.mean, "low": low, "high": high}


def describe_prediction(prediction: Any) -> Results:
    return describe_estimate(prediction) | {"variance": prediction.variance}


def describe_optimum(optimum: Any) -> Results:
    names = ("inputs", "value", "outputs", "is_feasible", "is_run", "index")
    limits = optimum.limits.select_dtypes(["number", "bool"])
    return get_attributes(optimum, *names) | {"limits": limits}


def describe_posterior(posterior: Any) -> Results:
    return get_attributes(posterior, "samples", "summary") | {
        "best": dict(posterior.best),
        "fit": get_attributes(posterior.goodness_of_fit, "chi_square", "p_value"),
        "convergence": get_attributes(posterior.convergence, "r_hat", "effective_samples"),
    }


def describe_result(
    result: Result, directory: Path, query: pd.DataFrame = _QUERY, *, has_gradient: bool = True
) -> Results:
    """Return the runs, the rounds, and the surrogate's results at the points `query`."""
    surrogate = result.surrogate
    surrogate.save(directory / "surrogate.npz")
    surrogate.export(directory / "exported.py")
    exported = runpy.run_path(str(directory / "exported.py"))["predict_all"](query)
    joint = surrogate.predict_all(query)
    return get_attributes(result, "stop_reason", "error", "error_bound", "spread_error", "cost") | {
        "samples": result.samples.drop(columns=["seconds", "error", "origin"], errors="ignore"),
        "history": result.history.filter(regex=_HISTORY_COLUMNS),
        "warning_count": len(result.warnings),
        "task_correlation": result.task_correlation,
        "prediction": {
            task: describe_prediction(surrogate.predict(query, task))
            for task in result.samples["task"].unique()
        },
        "joint": describe_prediction(joint) | {"covariance": joint.covariance},
        "gradient": surrogate.gradient(query) if has_gradient else None,
        "integral": describe_prediction(surrogate.integral()),
        "cross_validation": surrogate.cross_validate(),
        "output_errors": surrogate.output_errors(),
        "sensitivity": result.sensitivity,
        "loaded": describe_prediction(Surrogate.load(directory / "surrogate.npz").predict(query)),
        "reopened": describe_prediction(load_result(result.directory).surrogate.predict(query)),
        "exported": {
            name: get_attributes(prediction, "mean", "low", "high", "outside", "expected_to_fail")
            for name, prediction in exported.items()
        },
    }


def compute_decay(a: Any, b: Any, time: Any = 1.0, task: str = "fine") -> Any:
    exact = 1 + (1 + b / 2) * np.exp(-(0.5 + a) * time) + 0.1 * np.sin(5 * a * b)
    return exact if task == "fine" else 0.9 * exact + 0.05 * a


def create_simulator(function: Callable[..., Any], **options: Any) -> FunctionSimulator:
    defaults: dict[str, Any] = {"inputs": _UNIT_SQUARE, "outputs": ["y"], "costs": [1]}
    return FunctionSimulator(function, **defaults | options)


def run_campaign(simulator: FunctionSimulator, directory: Path, **options: Any) -> Result:
    options = _CAMPAIGN_OPTIONS | options
    return Campaign(simulator, directory=directory / "campaign", **options).run()


def create_table(row_count: int) -> pd.DataFrame:
    points = SobolDesign(dimension=2, tasks=1, seed=3).points(0, 0, row_count)
    return pd.DataFrame(points, columns=["a", "b"])


def fit_table(table: pd.DataFrame, directory: Path) -> Result:
    return Campaign.fit(
        table, _UNIT_SQUARE, directory=directory / "campaign", tracking=False, progress=False
    )


def run_two_tasks(directory: Path, *, kind: str, goal: str, budget: int) -> Results:
    simulator = create_simulator(lambda x, task: compute_decay(x[0], x[1], task=task), **_TWO_TASKS)
    result = run_campaign(
        simulator, directory, model=kind, goal=goal, tolerance=1e-4, budget=budget
    )
    return describe_result(result, directory, has_gradient=kind == "auto") | {
        "answer": describe_prediction(result.integral),
        "main_effects": result.surrogate.main_effects(),
        "probability": describe_estimate(result.surrogate.probability(above=1.6)),
    }


def run_scalar(directory: Path, *, function: Callable[..., Any], run_count: int) -> Results:
    """Run two rounds, of which the second is fitted from the hyperparameters of the first."""
    options = {"initial_samples": run_count // 2, "max_rounds": 2, "tolerance": None}
    result = run_campaign(create_simulator(function), directory, **options)
    limit = result.samples["y"].mean()
    return describe_result(result, directory) | {
        "has_regimes": result.surrogate.model.has_regimes,
        "probability": describe_estimate(result.surrogate.probability(above=limit)),
    }


def run_curve(directory: Path, *, function: Callable[..., Any]) -> Results:
    simulator = create_simulator(function, outputs=[Curve("y", _TIMES)])
    result = run_campaign(simulator, directory, initial_samples=16, max_rounds=1)
    return describe_result(result, directory)


def run_curve_integral(directory: Path) -> Results:
    """Two tasks, and a scalar output that does not steer."""
    simulator = create_simulator(
        lambda x, task: {"y": compute_decay(x[0], x[1], _TIMES[::4], task), "z": x[0] - x[1] ** 2},
        outputs=[Curve("y", _TIMES[::4]), "z"],
        **_TWO_TASKS,
    )
    result = run_campaign(simulator, directory, goal="integral", tolerance=1e-5, max_rounds=2)
    return describe_result(result, directory) | {"answer": result.integrals}


def run_failure_region(directory: Path) -> Results:
    simulator = create_simulator(lambda x: compute_decay(*x) if x[0] + x[1] < 1.3 else np.nan)
    result = run_campaign(simulator, directory, goal="integral", initial_samples=16, budget=32)
    assert result.integral
    answer = describe_prediction(result.integral) | {"failed_runs": result.integral.failed_runs}
    return describe_result(result, directory) | {"answer": answer}


def run_probability(directory: Path) -> Results:
    """Non-uniform inputs."""
    inputs = {"a": stats.beta(2, 3), "b": stats.norm(0.5, 0.25)}
    simulator = create_simulator(lambda x: compute_decay(*x), inputs=inputs)
    result = run_campaign(simulator, directory, goal="probability", above=1.8, budget=24)
    return describe_result(result, directory) | {
        "answer": describe_estimate(result.probability),
        "quantile": describe_estimate(result.surrogate.quantile(0.99)),
    }


def run_calibration(directory: Path) -> Results:
    """Several outputs, and `under` with a posterior."""
    times = np.array([0.2, 2.0])
    simulator = create_simulator(lambda x: compute_decay(x[0], x[1], times), outputs=["y", "z"])
    measurements = {"output": ["y", "z"], "value": compute_decay(0.4, 0.6, times), "sd": 0.02}
    result = run_campaign(
        simulator, directory, goal="calibration", measurements=measurements, budget=20
    )
    return describe_result(result, directory) | {
        "answer": describe_posterior(result.posterior),
        "under": describe_prediction(result.surrogate.under(result.posterior).integral()),
    }


def run_optimum(directory: Path, *, inputs: dict[str, Any], is_robust: bool) -> Results:
    simulator = create_simulator(
        lambda x: (compute_decay(*x), np.cos(x[0]) + x[1] / 2), inputs=inputs, outputs=["y", "z"]
    )
    limit = {"above": 0.9, "probability": 0.9} if is_robust else {"above": 0.9}
    options = {"minimise": "y", "constraints": {"z": limit}, "choose": ["a"] if is_robust else None}
    result = run_campaign(
        simulator, directory, goal="optimum", tolerance=1e-4, budget=12, **options
    )
    return describe_result(result, directory) | {"answer": describe_optimum(result.optimum)}


def run_two_task_optimum(directory: Path) -> Results:
    simulator = create_simulator(
        lambda x, task: compute_decay(x[0], x[1], task=task) - (x[1] - 0.3) ** 2, **_TWO_TASKS
    )
    result = run_campaign(simulator, directory, goal="optimum", maximise="y", max_rounds=5)
    return describe_result(result, directory) | {"answer": describe_optimum(result.optimum)}


def run_dependent_inputs(directory: Path) -> Results:
    """A correlation, a requirement, existing runs, and `under` with another distribution."""
    inputs = Inputs(_UNIT_SQUARE, correlations=[("a", "b", 0.5)], require=["a + b < 1.5"])
    runs = create_table(8).query("a + b < 1.5")
    runs = runs.assign(y=compute_decay(runs["a"], runs["b"]))
    simulator = create_simulator(lambda x: compute_decay(*x), inputs=inputs)
    result = run_campaign(simulator, directory, runs=runs, budget=16)
    other = result.surrogate.under(Inputs({"a": (0.1, 0.6), "b": stats.beta(2, 2, scale=0.8)}))
    return describe_result(result, directory) | {
        "under": describe_prediction(other.integral()) | {"sensitivity": other.sensitivity()},
    }


def run_ask_and_tell(directory: Path) -> Results:
    """An integer input, a categorical input, and standard errors."""
    inputs = {"a": (0, 1), "count": range(5), "metal": list(_METALS)}
    simulator = ExternalSimulator(inputs=inputs, outputs=["y"], costs=[1])
    options: dict[str, Any] = _CAMPAIGN_OPTIONS | {
        "tolerance": None,
        "initial_samples": 16,
        "max_rounds": 2,
    }
    campaign = Campaign(simulator, directory=directory / "campaign", **options)
    random = np.random.default_rng(0)
    while len(batch := campaign.ask()):
        exact = compute_decay(batch["a"], batch["count"] / 4) + batch["metal"].map(_METALS) / 5
        standard_errors = random.uniform(0.002, 0.01, len(batch))
        campaign.tell(batch.assign(y=random.normal(exact, standard_errors), y_sd=standard_errors))
    query = _QUERY[["a"]].assign(count=np.arange(12) % 5, metal=list(_METALS) * 4)
    return describe_result(load_result(campaign.directory), directory, query)


def run_noisy(directory: Path) -> Results:
    simulator = create_simulator(
        lambda x, seed: np.random.default_rng(seed).normal(compute_decay(*x), 0.02)
    )
    result = run_campaign(simulator, directory, initial_samples=16, tolerance=1e-3, budget=32)
    optimum = result.surrogate.optimum(maximise="y", constraints={"y": {"below": 1.8}})
    return describe_result(result, directory) | {"optimum": describe_optimum(optimum)}


def run_outlier_table(directory: Path) -> Results:
    table = create_table(32)
    table["y"] = compute_decay(table["a"], table["b"])
    table.loc[11, "y"] *= 10
    return describe_result(fit_table(table, directory), directory)


def run_curve_table(directory: Path) -> Results:
    """A curve with standard errors and missing entries."""
    table, random = create_table(24), np.random.default_rng(0)
    for time in range(6):
        values = random.normal(compute_decay(table["a"], table["b"], time / 5), 0.005)
        table[f"y[{time}]"], table[f"y[{time}]_sd"] = values, 0.005
    table.loc[[3, 10], ["y[2]", "y[2]_sd"]] = np.nan
    return describe_result(fit_table(table, directory), directory)


def run_patch_solver(_directory: Path) -> Results:
    """More runs than the 4,608 that the exact solver takes."""
    model, random = SmoothMTGP(2, warp=None), np.random.default_rng(0)
    points = random.random((4700, 2))
    model.observe(0, random.normal(compute_decay(*points.T), 0.01), points)
    model.fit(max_steps=5)
    return {
        "prediction": describe_prediction(model.predict(_QUERY.to_numpy())),
        "gradient": model.gradient(_QUERY.to_numpy()),
        "integral": describe_prediction(model.integrate()),
    }


def run_model(
    directory: Path, *, create_model: Callable[[Any], Any], design_class: Any = SobolDesign
) -> Results:
    """Fit a Gaussian process of two tasks directly. `create_model` takes the design."""
    design = design_class(dimension=2, tasks=2, seed=7)
    model, query, future_sizes = create_model(design), _QUERY.to_numpy(), [64, 16]
    for task, (name, run_count) in enumerate({"coarse": 32, "fine": 8}.items()):
        points = design.points(task, 0, run_count)
        values = np.exp(3 * compute_decay(points[:, 0], points[:, 1], task=name))
        model.observe(task, values, *([points] if isinstance(model, SmoothMTGP) else []))
    report = model.fit(max_steps=60)
    model.save(directory / "model.npz")
    results = get_attributes(model, "task_correlation", "noise_variance") | {
        "fit": get_attributes(report, "steps", "loss", "stop_reason"),
        "prediction": {task: describe_prediction(model.predict(query, task)) for task in (0, 1)},
        "mean": model.mean(query),
        "covariance": model.covariance(query, 1, query[:5], 0),
        "integral": describe_prediction(model.integrate([0.5, 0.5])),
        "integrals": get_attributes(model.integrals(), "mean", "covariance"),
        "cross_validation": describe_prediction(model.cross_validate(1)),
        "sensitivity": get_attributes(model.sensitivity(1), "first_order", "total"),
        "future_variance": model.future_variance(query, 1, future_sizes),
        "future_mean_variance": model.future_mean_variance(1, future_sizes),
        "future_integral_variance": model.future_integral_variance([0, 1], future_sizes),
        "loaded": describe_prediction(type(model).load(directory / "model.npz").predict(query)),
    }
    if isinstance(model, SmoothMTGP):
        results |= {"gradient": model.gradient(query), "draws": model.sample(query, size=3, seed=0)}
    return results


CASES: dict[str, Callable[[Path], Results]] = {
    "gp-smooth": partial(run_model, create_model=lambda _: SmoothMTGP(2, 2)),
    "gp-fast": partial(run_model, create_model=FastMTGP),
    "gp-fast-warp": partial(run_model, create_model=partial(FastMTGP, warp="log")),
    "gp-fast-trend": partial(run_model, create_model=partial(FastMTGP, trend="auto", warp="auto")),
    "gp-fast-lattice": partial(
        run_model,
        create_model=partial(FastMTGP, loss="gcv"),
        design_class=partial(LatticeDesign, tent=True),
    ),
    "gp-dense": partial(run_model, create_model=DenseMTGP),
    "gp-patch-solver": run_patch_solver,
    "default-surrogate": partial(run_two_tasks, kind="auto", goal="surrogate", budget=24),
    "paper-integral": partial(run_two_tasks, kind="paper", goal="integral", budget=64),
    "dense-surrogate": partial(run_two_tasks, kind="dense", goal="surrogate", budget=24),
    "failure-region": run_failure_region,
    "probability": run_probability,
    "calibration": run_calibration,
    "optimum": partial(run_optimum, inputs=_UNIT_SQUARE, is_robust=False),
    "robust-optimum": partial(
        run_optimum, inputs={"a": (0, 1), "b": stats.norm(0.5, 0.15)}, is_robust=True
    ),
    "two-task-optimum": run_two_task_optimum,
    "dependent-inputs": run_dependent_inputs,
    "ask-and-tell": run_ask_and_tell,
    "noisy": run_noisy,
    "outlier-table": run_outlier_table,
    "heavy-tail": partial(
        run_scalar, function=lambda x: np.exp(6 * x[0] + 2 * np.sin(4 * x[1])), run_count=16
    ),
    "jump": partial(
        run_scalar, function=lambda x: compute_decay(*x) + 3 * (x[0] + x[1] > 1.2), run_count=32
    ),
    "clipped-scalar": partial(
        run_scalar, function=lambda x: min(compute_decay(*x), 1.55), run_count=32
    ),
    "kink": partial(run_scalar, function=lambda x: abs(x[0] - 0.7 * x[1]) + x[1], run_count=64),
    "curve-integral": run_curve_integral,
    "curve-table": run_curve_table,
    "switching-curve": partial(
        run_curve, function=lambda x: compute_decay(x[0], x[1], _TIMES) + 3 * (x[0] > 0.6)
    ),
    "truncated-curve": partial(
        run_curve,
        function=lambda x: np.where(
            0.5 + 0.4 * x[0] >= _TIMES, compute_decay(x[0], x[1], _TIMES), np.nan
        ),
    ),
    "ending-curve": partial(
        run_curve,
        function=lambda x: np.where(
            (end := 0.6 + 0.5 * x[0]) >= _TIMES,
            2 + (1 + x[1]) * np.cos(2.5 * np.pi * _TIMES / end),
            np.nan,
        ),
    ),
    "moving-peak": partial(
        run_curve,
        function=lambda x: (1 + x[1]) / (1 + ((_TIMES - 0.2 - 0.6 * x[0]) / 0.08) ** 2),
    ),
    "clipped-curve": partial(
        run_curve, function=lambda x: np.minimum(compute_decay(x[0], x[1], _TIMES), 1.9)
    ),
}
