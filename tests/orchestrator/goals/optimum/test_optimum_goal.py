"""Campaigns for the best design, on problems whose optima are known in closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from redouble import (
    Campaign,
    CampaignError,
    Curve,
    FunctionSimulator,
    Inputs,
    Surrogate,
    load_result,
)
from redouble.orchestrator.goals.registry import get_fitted_goal
from redouble.orchestrator.report.bundle import write_bundle
from redouble.orchestrator.report.review import Review
from redouble.orchestrator.tracking.content import generate_metrics
from support.campaigns import create_local_campaign

SQUARE = {"a": (0, 1), "b": (0, 1)}
CAN_INPUTS = {"radius": (0.3, 1.5), "height": (0.5, 3)}
MIN_AREA = 3 * (2 * np.pi) ** (1 / 3) * 2 ** (2 / 3)  # of a cylinder of volume 2
CAN_PROBLEM = {"minimise": "area", "constraints": {"volume": {"above": 2}}}


def simulate_can(x):
    radius, height = x
    return 2 * np.pi * radius * (radius + height), np.pi * radius**2 * height


def compute_quadratic(x):
    return 1 + (x[0] - 0.3) ** 2 + 2 * (x[1] - 0.6) ** 2


def create_can_simulator():
    return FunctionSimulator(simulate_can, inputs=CAN_INPUTS, outputs=["area", "volume"], costs=[1])


def run_search(function, directory, inputs=SQUARE, outputs=("y",), **options):
    simulator = FunctionSimulator(function, inputs=inputs, outputs=list(outputs), costs=[1])
    objective = {} if "maximise" in options else {"minimise": "y"}
    return create_local_campaign(simulator, directory, goal="optimum", **objective, **options).run()


@pytest.fixture(scope="module")
def best_can(tmp_path_factory):
    directory = tmp_path_factory.mktemp("can")
    return create_local_campaign(
        create_can_simulator(), directory, goal="optimum", **CAN_PROBLEM
    ).run()


@pytest.mark.parametrize(
    ("direction", "sign", "is_warped"),
    [("minimise", 1, True), ("maximise", 1, False), ("minimise", -1, False)],
)
def test_warp_never_stretches_optimal_end(direction, sign, is_warped, tmp_path):
    simulator = FunctionSimulator(
        lambda x: sign * np.exp(6 * compute_quadratic(x)), inputs=SQUARE, costs=[1]
    )
    options = {"goal": "optimum", direction: "y", "initial_samples": 16, "max_rounds": 1}
    result = create_local_campaign(simulator, tmp_path, **options).run()
    assert result._state.rounds[-1].model_description.startswith("no warp") != is_warped


def test_optimum_is_feasible_run_within_tolerance(best_can):
    best = best_can.optimum
    area, volume = simulate_can(list(best.inputs.values()))
    assert best_can.stop_reason == "tolerance" and "narrow optimum" in best_can.message
    assert best.is_run and best.is_feasible and not best_can.warnings
    assert volume >= 2 and MIN_AREA <= area <= 1.01 * MIN_AREA
    run = best_can.samples.set_index("index").loc[best.index]
    assert best.inputs == run[list(CAN_INPUTS)].to_dict() and best.value == run["area"]
    assert best.outputs.loc["volume"].tolist() == [run["volume"]] * 3
    assert best.binding == ("volume >= 2",)
    assert len(best_can.samples) <= 24


def test_resumed_campaign_matches_uninterrupted_campaign(best_can, tmp_path):
    for rounds in (2, 4):
        options = {"goal": "optimum", "max_rounds": rounds, **CAN_PROBLEM}
        result = create_local_campaign(create_can_simulator(), tmp_path, **options).run()
    uninterrupted = best_can.samples.head(best_can.history["n_default"][3])
    columns = ["index", *CAN_INPUTS, "area"]
    pd.testing.assert_frame_equal(result.samples[columns], uninterrupted[columns])
    errors = ["round", "error", "error_bound"]
    pd.testing.assert_frame_equal(result.history[errors], best_can.history[errors].head(4))
    assert load_result(tmp_path).optimum.inputs == result.optimum.inputs


@pytest.mark.usefixtures("unrendered_pdfs")
def test_report_and_metrics_start_with_best_design(best_can, tmp_path):
    review = Review.read(best_can.directory)
    write_bundle(review, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert review.facts[0][0] == "Best design" and "leaves out" not in page
    assert page.index('alt="best value"') < page.index('alt="best slices"') < page.index("pareto")
    design = pd.read_csv(tmp_path / "tables/best_design.csv", index_col="input")["value"]
    assert design.to_dict() == pytest.approx(best_can.optimum.inputs)
    metrics = {
        point.key: point.value for point in generate_metrics(review.state, review.state.rounds[-1])
    }
    assert metrics["best/value"] == best_can.optimum.value
    assert metrics["best_inputs/radius"] == best_can.optimum.inputs["radius"]


def test_ask_returns_full_batch_without_near_duplicates(tmp_path):
    file = tmp_path / "can.toml"
    file.write_text(
        '[simulator]\nkind = "external"\noutputs = ["area", "volume"]\n'
        "[inputs]\nradius = [0.3, 1.5]\nheight = [0.5, 3]\n"
        '[campaign]\ngoal = "optimum"\nminimise = "area"\ndirectory = "can"\n'
        "constraints = { volume = { above = 2 } }\n[execution]\nworkers = 8\n"
    )
    campaign = Campaign.open(file, tracking=False, progress=False)
    for _ in range(3):
        batch = campaign.ask()
        x = batch[list(CAN_INPUTS)].to_numpy()
        assert len(batch) == 8 and pdist(Inputs(CAN_INPUTS).to_unit(x)).min() > 2e-3
        campaign.tell(batch.assign(**dict(zip(["area", "volume"], simulate_can(x.T), strict=True))))
    result = load_result(tmp_path / "can")
    assert "exploring" in result.history["reason"].iloc[1]
    assert result.optimum.value <= 1.01 * MIN_AREA


def test_maximise_over_integers_and_categories(tmp_path):
    yields = {"iron": 1.0, "zinc": 1.3, "lead": 0.7}

    def compute_yield(x):
        return yields[x[2]] * (2 + x[0]) - 0.05 * (x[1] - 4) ** 2

    inputs = {"heat": (0, 1), "stages": range(1, 8), "metal": list(yields)}
    best = run_search(compute_yield, tmp_path, inputs, maximise="y", budget=20).optimum
    assert best.inputs == {"heat": pytest.approx(1), "stages": 4, "metal": "zinc"}
    assert best.binding == ("heat at its highest, 1",)


@pytest.mark.slow
def test_integer_step_reoptimises_continuous_inputs(tmp_path):
    def simulate_rods(
        x,
    ):  # fewer rods are cheaper, if each is exactly thick enough and short enough
        radius, length, rods = x
        return rods * (radius**2 + 0.02) * (3 - length), rods * radius**2, length * radius**0.5

    inputs = {"radius": (0.2, 1), "length": (0.5, 2), "rods": range(4, 41)}
    limits = {"area": {"above": 3}, "sag": {"below": 1}}
    result = run_search(simulate_rods, tmp_path, inputs, ("y", "area", "sag"), constraints=limits)
    rods = np.arange(4, 41)
    radius = np.sqrt(3 / rods)
    minimum = simulate_rods([radius, radius**-0.5, rods])[0].min()
    assert result.stop_reason == "tolerance"
    assert minimum * (1 - 1e-9) <= result.optimum.value < 1.01 * minimum


def test_runs_satisfy_input_requirements(tmp_path):
    result = run_search(
        compute_quadratic, tmp_path, Inputs(SQUARE, require=["a - b >= 0"]), model={"max_steps": 5}
    )
    assert (result.samples["a"] >= result.samples["b"]).all()
    assert result.optimum.value <= 1.01 * compute_quadratic([0.5, 0.5])
    assert result.optimum.binding == ("a - b >= 0",)


@pytest.mark.slow
def test_search_avoids_failure_region(tmp_path):
    def simulate_with_failures(x):  # the gradient points into the failure region
        return np.nan if x[0] > 0.7 else 3 - x[0] + (x[1] - 0.5) ** 2

    result = run_search(simulate_with_failures, tmp_path, budget=26, retries=0)
    failed = result.samples.query("status == 'failed' and index >= 8")
    assert result.optimum.value <= 1.01 * 2.3
    assert (failed["a"] > 0.8).sum() <= 3 and len(failed) <= 10
    result.surrogate.save(tmp_path / "saved.npz")
    assert Surrogate.load(tmp_path / "saved.npz").optimum(minimise="y").inputs["a"] < 0.75


@pytest.mark.slow
def test_infeasible_constraints_return_least_violation(tmp_path):
    result = run_search(
        lambda x: (x[0], compute_quadratic(x)),
        tmp_path,
        outputs="yz",
        constraints={"z": {"below": 0.5}},
    )
    best = result.optimum
    assert result.stop_reason == "stalled" and "No design was found" in result.message
    assert not best.is_feasible and result.error_bound is None
    assert best.limits.loc["z <= 0.5", "value"] == result.samples["z"].min() < 1.05
    assert Review.read(tmp_path).next_step.startswith("Change what is asked")
    assert "nearest miss" in str(result) and any(
        "z <= 0.5" in warning for warning in result.warnings
    )


@pytest.mark.slow
def test_zero_optimum_meets_implied_absolute_tolerance(tmp_path):
    result = run_search(lambda x: np.expm1(compute_quadratic(x) - 1), tmp_path)
    assert result.stop_reason == "tolerance" and "cannot be told from zero" in result.message
    assert result.optimum.value <= 1e-5 * 2 * result.samples["y"][:8].std()


@pytest.mark.parametrize("is_seeded", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_noisy_optimum_is_prediction_not_lowest_run(tmp_path, is_seeded):
    rng = np.random.default_rng(0)

    def simulate_seeded(x, seed):
        return compute_quadratic(x) + 0.05 * np.random.default_rng(seed).standard_normal()

    function = (
        simulate_seeded
        if is_seeded
        else lambda x: compute_quadratic(x) + 0.05 * rng.standard_normal()
    )
    result = run_search(function, tmp_path, initial_samples=32, budget=48)
    best = result.optimum
    true_value = compute_quadratic(list(best.inputs.values()))
    value, low, high = best.outputs.loc["y"]
    assert not best.is_run and true_value < 1.02
    assert result.samples["y"].min() < low < value < high < low + 0.1
    assert abs(true_value - value) < high - low


@pytest.mark.slow
def test_chance_constraint_holds_with_requested_probability(tmp_path):
    inputs = {"area": (1, 10), "load": stats.norm(100, 15), "strength": stats.norm(40, 3)}
    result = run_search(
        lambda x: (x[0], x[0] * x[2] - x[1]),
        tmp_path,
        inputs,
        ["y", "margin"],
        constraints={"margin": {"above": 0, "probability": 0.999}},
        choose=["area"],
    )
    area = result.optimum.inputs["area"]
    reliability_index = (40 * area - 100) / np.hypot(3 * area, 15)
    assert result.stop_reason == "tolerance" and len(result.samples) < 50
    assert 0 <= reliability_index - stats.norm.ppf(0.999) < 0.1
    write_bundle(Review.read(tmp_path), tmp_path)
    assert (tmp_path / "plots/best_slices.png").exists()


@pytest.mark.slow
def test_cheap_task_gets_most_runs_and_optimum_is_target_run(tmp_path):
    def simulate_tasks(x, task):
        y = compute_quadratic(x) + 0.3 * np.sin(5 * x[0]) * np.cos(4 * x[1])
        return y if task == "fine" else 0.9 * y - 0.5

    simulator = FunctionSimulator(
        simulate_tasks, inputs=SQUARE, tasks=["coarse", "fine"], costs=[0.1, 1]
    )
    result = create_local_campaign(simulator, tmp_path, goal="optimum", minimise="y").run()
    grid = np.meshgrid(*[np.linspace(0, 1, 501)] * 2)
    counts = result.summary()["n"]
    assert result.optimum.value == simulate_tasks(list(result.optimum.inputs.values()), "fine")
    assert result.optimum.value <= 1.01 * simulate_tasks(grid, "fine").min()
    assert counts["coarse"] > counts["fine"]


def test_changing_goal_keeps_runs_and_resets_warp(tmp_path):
    before = run_search(compute_quadratic, tmp_path, max_rounds=2)
    Campaign.open(tmp_path, goal="integral", minimise=None, max_rounds=3, progress=False).ask()
    after = load_result(tmp_path)
    assert len(after.samples) == len(before.samples) == 9
    assert (
        get_fitted_goal(after._state).name == "integral" and after._state.start.model.warp == "auto"
    )
    with pytest.raises(CampaignError, match=r"surrogate\.optimum"):
        _ = after.optimum


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimise": None}, "one objective"),
        ({"maximise": "y"}, "one objective"),
        ({"minimise": "w"}, "'w'"),
        ({"minimise": "shape"}, "one entry of a curve"),
        ({"output": "y"}, "`output` has no effect"),
        ({"goal": "integral"}, "no effect unless goal = 'optimum'"),
        ({"choose": ["c"]}, "'c'"),
        ({"choose": None}, "'b' has no range"),
        ({"constraints": {"y": 3}}, "must be a table"),
        ({"constraints": {"y": {"under": 3}}}, "'under'"),
        ({"constraints": {"y": {"below": "3"}}}, "finite number"),
        ({"constraints": {"y": {"probability": 0.9}}}, "needs `below` or `above`"),
        ({"constraints": {"y": {"above": 2, "below": 1}}}, "leave no room"),
        ({"constraints": {"y": {"below": 1, "probability": 0.001}}}, "that of meeting"),
    ],
)
def test_invalid_problem_raises_error_naming_cause(tmp_path, options, message):
    simulator = FunctionSimulator(
        compute_quadratic,
        inputs={"a": (0, 1), "b": stats.norm()},
        outputs=["y", Curve("shape", at=[0, 1])],
    )
    settings = {"goal": "optimum", "minimise": "y", "choose": "a"} | options
    with pytest.raises(CampaignError, match=message):
        create_local_campaign(simulator, tmp_path, **settings)
