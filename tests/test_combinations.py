"""The features together, at the default model and settings, on a problem with known answers.

A feature adds a value or a column to COLUMNS, and is set up in `build_options` or `Problem`.
"""

import pickle
import re
import shutil
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

from redouble import Campaign, CampaignError, Surrogate, load_result
from redouble.orchestrator.report.bundle import write_bundle
from redouble.orchestrator.report.review import Review
from support.campaigns import create_local_campaign
from support.combined import COSTS, NOISE, TIME, Problem
from support.covering import build_covering_array

pytestmark = pytest.mark.usefixtures("unrendered_plots")

COLUMNS = {
    "goal": ("surrogate", "integral", "probability", "calibration", "optimum"),
    "tasks": (1, 2),
    "outputs": ("scalar", "several", "curve"),
    "inputs": ("continuous", "unbounded", "integer", "categorical", "finite", "dependent"),
    "runs": ("clean", "noisy", "failing"),
    "existing": (False, True),
    "sd": (False, True),
    "budget": (False, True),
    "units": (False, True),
    "route": ("process", "told", "killed"),
}
TWO_WAY = list(combinations(COLUMNS, 2))
# Triples with these columns would double the table, so they have only their pairs.
_PAIRED = {"inputs", "units"}
THREE_WAY = TWO_WAY + [names for names in combinations(COLUMNS, 3) if not _PAIRED & set(names)]
# The two longest columns alone need 30 rows. So the quick table has each goal and each kind of
# input at least once, and every pair of the other columns. The slow table has every pair.
_UNPAIRED = {"goal", "inputs"}
QUICK_GROUPS = [("goal",), ("inputs",), *(names for names in TWO_WAY if not _UNPAIRED & set(names))]
PAIRS = build_covering_array(COLUMNS, QUICK_GROUPS, attempts=20)
TRIPLES = build_covering_array(COLUMNS, THREE_WAY, attempts=1)

BUDGET = 27  # it truncates a doubling or an acquisition batch
KILLED_AT = 13  # runs, which is inside a batch
OPTIMUM_KILLED_AT = 5  # beside existing runs, that goal needs fewer
CONVERGED_REASONS = ("tolerance", "failure_region")
STANDARD_ERRORS = 4  # a true value lies further from its estimate once in 16,000 times


def format_case_id(case):
    return "-".join(key if value is True else str(value) for key, value in case.items() if value)


@pytest.mark.parametrize(
    ("table", "groups"), [(PAIRS, QUICK_GROUPS), (TRIPLES, THREE_WAY)], ids=["pairs", "triples"]
)
def test_the_table_holds_every_combination(table, groups):
    for names in groups:
        covered = {tuple(case[name] for name in names) for case in table}
        assert covered == set(product(*(COLUMNS[name] for name in names))), names


@pytest.mark.parametrize("case", PAIRS, ids=format_case_id)
def test_pairs(case, tmp_path):
    check_case(case, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("case", TRIPLES, ids=format_case_id)
def test_triples(case, tmp_path):
    check_case(case, tmp_path)


def check_case(case, directory):
    problem = Problem(case)
    settings = build_options(problem, directory)
    result = ROUTES[case["route"]](problem, directory / "campaign", settings)
    check_runs(problem, result, settings)
    true_error, margin_of_error = TRUE_ERRORS[case["goal"]](problem, result)
    allowed = result.summary()["tolerance"]
    if result.stop_reason not in CONVERGED_REASONS:
        allowed = max(allowed, STANDARD_ERRORS * result.error, result.error_bound or 0)
    assert true_error <= allowed + margin_of_error, result
    check_copies(problem, result, directory)
    check_report(result, directory)


def build_options(problem, directory):
    """Return the options that define the case's goal. All others keep their defaults."""
    case = problem.case
    options = {"goal": case["goal"]}
    if case["goal"] == "calibration":
        options["measurements"] = problem.create_measurements()[0]
    elif case["goal"] == "probability":
        options["above"] = problem.find_threshold()
        if case["outputs"] == "curve":
            with pytest.raises(CampaignError, match="one entry of a curve"):
                create_local_campaign(problem.create_simulator(), directory, output="y", **options)
            options["output"] = f"y[{TIME}]"
    elif case["goal"] == "optimum":
        options |= problem.get_optimum_options()
    elif case["outputs"] == "several":
        options["output"] = list(problem.times)
    if case["existing"]:
        options["runs"] = problem.sample_runs()
    if case["budget"]:
        options["budget"] = BUDGET
    return options


def run_in_process(problem, directory, settings):
    campaign = create_local_campaign(problem.create_simulator(), directory, **settings)
    if problem.case["sd"] and not problem.case["existing"]:  # only a table has standard errors
        campaign.tell(problem.fill_results(campaign.ask().head(5)))
    return campaign.run()


def run_by_ask_and_tell(problem, directory, settings):
    campaign = create_local_campaign(problem.create_simulator(), directory, **settings)
    while len(batch := campaign.ask()):
        campaign.tell(problem.fill_results(batch))
        campaign = Campaign.open(directory, progress=False)
    return load_result(directory)


class Killed(BaseException):
    pass


def run_with_kill(problem, directory, settings):
    """Resume from a copy of the directory taken during a run, which is what SIGKILL leaves."""
    first = directory.with_name("first")
    runs = OPTIMUM_KILLED_AT if problem.case["goal"] == "optimum" else KILLED_AT
    last_call = len(problem.calls) + runs

    def kill():
        if len(problem.calls) == last_call:
            shutil.copytree(first, directory, ignore=shutil.ignore_patterns("lock"))
            raise Killed

    problem.before_run = kill
    with pytest.raises(Killed):
        run_in_process(problem, first, settings)
    before = load_result(directory).samples
    problem.before_run = lambda: None
    problem.calls = list(before[["task", "a", "b"]].itertuples(index=False, name=None))
    result = create_local_campaign(problem.create_simulator(), directory, **settings).run(
        results_unchanged=True
    )
    retained = result.samples.merge(before[["task", "index"]])[before.columns]
    pd.testing.assert_frame_equal(retained, before, check_dtype=False)
    return result


ROUTES = {"process": run_in_process, "told": run_by_ask_and_tell, "killed": run_with_kill}


def check_runs(problem, result, settings):
    """Assert that every run is recorded and charged once, and that the stop reason is valid."""
    case, samples = problem.case, result.samples
    failed = samples["status"] == "failed"
    assert failed.tolist() == problem.is_failure(samples).tolist()
    assert case["inputs"] != "dependent" or (samples["a"] + samples["b"] < 1.7).all()
    assert not failed.any() or any(
        re.search("runs? failed", warning) for warning in result.warnings
    )
    calls = pd.DataFrame(problem.calls, columns=["task", "a", "b"])
    assert (~problem.is_failure(calls)).sum() == (~failed).sum()  # a failed run may be tried again
    if case["runs"] != "noisy" and not case["sd"]:
        assert not samples.duplicated(["task", "a", "b"]).any()
    imported_tasks = settings["runs"]["task"] if case["existing"] else []
    assert sum(result.summary()["imported"].values()) == len(imported_tasks)
    assert result.cost == sum(map(COSTS.get, samples["task"])) - sum(map(COSTS.get, imported_tasks))
    assert result.cost <= settings.get("budget", np.inf)
    assert any(name.endswith("_sd") for name in samples) == case["sd"]
    if result.stop_reason == "budget":
        assert result.cost > BUDGET - max(COSTS.values())
    elif result.stop_reason == "exhausted":
        assert f"All {len(problem.nodes)} points" in result.message
    else:
        assert result.stop_reason in CONVERGED_REASONS, result.message


# Each returns the true error as the goal defines it, and a margin that the tolerance does not
# cover.


def compute_surrogate_error(problem, result):
    points = problem.nodes[~problem.is_failure(problem.nodes)]
    points = points.sample(min(len(points), 500), random_state=0)
    exact = problem.evaluate_exact(points, problem.times.values())
    residuals = result.surrogate.predict_all(points).mean - exact
    axis = None if problem.case["outputs"] == "curve" else 0
    return np.max(np.linalg.norm(residuals, axis=axis) / np.linalg.norm(exact, axis=axis)), 0


def select_domain_nodes(problem, estimate):
    has_region = estimate.success_probability is not None
    return problem.nodes[~(problem.is_failure(problem.nodes) & has_region)]


def compute_integral_error(problem, result):
    nodes = select_domain_nodes(problem, result.integral)
    exact = problem.evaluate_exact(nodes, problem.times.values()).mean(axis=0)
    residuals = result.integrals["mean"].to_numpy() - exact
    assert np.atleast_1d(result.integral.mean)[0] == pytest.approx(exact[0] + residuals[0])
    if problem.case["outputs"] == "curve":
        return np.linalg.norm(residuals) / np.linalg.norm(exact), 0
    return np.max(np.abs(residuals / exact)), 0


def compute_probability_error(problem, result):
    estimate = result.probability
    exact = np.mean(
        problem.evaluate_exact(select_domain_nodes(problem, estimate), [TIME])
        > problem.find_threshold()
    )
    # The tolerance is on the surrogate's error, and the interval also covers the region's boundary.
    margin = np.ptp(estimate.where_runs_succeed.interval()) if estimate.success_probability else 0
    return abs(estimate.mean / exact - 1), margin / exact / 2


def compute_calibration_error(problem, result):
    mean, sd = problem.compute_posterior_moments()
    posterior = result.posterior
    assert posterior.convergence.converged and posterior.goodness_of_fit.is_acceptable
    draws = posterior.samples["a"]
    sampling = STANDARD_ERRORS / np.sqrt(posterior.convergence.effective_samples)
    return max(abs(draws.mean() - mean), abs(draws.std() - sd)) / sd, sampling


def compute_optimum_error(problem, result):
    best, options = result.optimum, problem.get_optimum_options()
    values, violations = problem.evaluate_designs(pd.DataFrame([best.inputs]))
    designs = problem.nodes[~problem.is_failure(problem.nodes)][list(best.inputs)].drop_duplicates()
    others, other_violations = problem.evaluate_designs(designs)
    has_sd = result.samples.query("task == 'fine'").filter(like="_sd").notna().any(axis=None)
    is_prediction = problem.case["runs"] == "noisy" or has_sd or "choose" in options
    assert best.is_feasible and best.is_run != is_prediction
    assert violations[0] <= (NOISE if is_prediction else 1e-12)
    assert not problem.is_failure(pd.DataFrame([{"b": 0} | best.inputs]))[0]
    return values[0] / others[other_violations <= 0].min() - 1, 0


TRUE_ERRORS = {
    "surrogate": compute_surrogate_error,
    "integral": compute_integral_error,
    "probability": compute_probability_error,
    "calibration": compute_calibration_error,
    "optimum": compute_optimum_error,
}


def check_copies(problem, result, directory):
    """The directory, a saved surrogate and a pickle each give the same answers."""
    points = problem.nodes.sample(8, random_state=0)
    expected = result.surrogate.predict_all(points)
    result.surrogate.save(directory / "surrogate.npz")
    results = [load_result(result.directory), pickle.loads(pickle.dumps(result))]
    for copy in results:
        assert copy.summary() | {"wall_seconds": 0} == result.summary() | {"wall_seconds": 0}
    saved = Surrogate.load(directory / "surrogate.npz")
    for surrogate in (saved, *(copy.surrogate for copy in results)):
        assert surrogate.units.get("a") == ("kg/s" if problem.case["units"] else None)
        prediction = surrogate.predict_all(points)
        np.testing.assert_allclose(prediction.mean, expected.mean, rtol=1e-9)
        np.testing.assert_allclose(prediction.interval(), expected.interval(), rtol=1e-9)


def check_report(result, directory):
    review = Review.read(result.directory)
    review.result = result  # which has sampled its posterior already
    write_bundle(review, directory)
    page = (directory / "report.html").read_text()
    assert review.headline in page and "leaves out" not in page
