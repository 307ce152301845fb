"""Campaigns and surrogates under dependent inputs, against closed forms."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from redouble import Campaign, CampaignError, FunctionSimulator, Inputs, Surrogate, load_result
from redouble.orchestrator.cli import main
from redouble.orchestrator.models.sensitivity import estimate_shapley_effects
from support.campaigns import create_cheap_campaign, create_local_campaign

SQUARE = {"a": (0, 1), "b": (0, 1)}
NORMALS = dict.fromkeys("ab", stats.norm())
TRIANGLE = Inputs(SQUARE, require=["a <= b"])


def create_simulator(function, inputs, **options):
    return FunctionSimulator(lambda x: function(*x.T), inputs=inputs, vectorised=True, **options)


def is_in_interval(estimate, expected):
    low, high = estimate.interval(0.999)
    return low <= expected <= high


@pytest.fixture(scope="module")
def product():
    """A surrogate of a b + a on the square."""
    a, b = np.random.default_rng(0).random((2, 48))
    return Surrogate.fit({"a": a, "b": b, "y": a * b + a}, SQUARE, ["y"])


def test_runs_satisfy_the_requirement_and_the_integral_is_exact(tmp_path):
    function = create_simulator(
        lambda a, b: np.exp(a + b) + np.sqrt(b - a) * 0, TRIANGLE, costs=[1]
    )
    result = create_cheap_campaign(function, tmp_path, goal="integral", tolerance=1e-3).run()
    assert result.stop_reason == "tolerance"
    assert set(result.samples["status"]) == {"ok"} and result.cost == len(result.samples)
    assert result.integral.mean == pytest.approx((np.e - 1) ** 2, rel=1e-3)
    assert is_in_interval(result.integral, (np.e - 1) ** 2)


@pytest.mark.quick_cases("auto")
@pytest.mark.parametrize("model", ["auto", "paper"])
def test_the_mean_of_correlated_lognormals_has_its_closed_form(tmp_path, model):
    inputs = Inputs(dict.fromkeys("ab", stats.lognorm(0.3)), correlations=[("a", "b", 0.7)])
    two_tasks = FunctionSimulator(
        lambda x, task: x[:, 0] * x[:, 1] * (1 if task == "fine" else 0.9),
        inputs=inputs,
        tasks=["cheap", "fine"],
        costs=[1, 4],
        vectorised=True,
    )
    result = create_local_campaign(
        two_tasks, tmp_path, goal="integral", tolerance=0.02, model=model
    ).run()
    assert result.stop_reason == "tolerance"
    assert result.integral.mean == pytest.approx(
        np.exp(0.09) * (1 + 0.7 * np.expm1(0.09)), rel=0.02
    )
    assert result.surrogate.mean({"a": 1.1, "b": 1.2}) == pytest.approx(1.32, rel=0.05)
    assert stats.pearsonr(result.samples["a"], result.samples["b"])[0] > 0.4


def test_shapley_effects_of_a_linear_gaussian_model(tmp_path):
    inputs = Inputs(NORMALS | {"c": stats.norm(0, 2)}, correlations=[("b", "c", 0.6)])
    result = create_local_campaign(
        create_simulator(lambda a, b, c: 9 + a + b + c, inputs), tmp_path
    ).run()
    # Iooss and Prieur's closed form: b and c split their covariance and shared variance.
    expected = np.array([1, 1 + 1.2 + 0.18 * 3, 4 + 1.2 - 0.18 * 3]) / 8.4
    table = result.sensitivity
    np.testing.assert_allclose(table["shapley"], expected, atol=0.005)
    assert ((table["shapley_low"] <= expected) & (expected <= table["shapley_high"])).all()
    assert "total" not in table and result.plot("sensitivity").axes
    effect = result.surrogate.main_effects(["b"])
    np.testing.assert_allclose(effect["mean"], 9 + 2.2 * effect["value"].astype(float), atol=0.02)


@pytest.mark.quick_cases("False")
@pytest.mark.parametrize("as_table", [False, True])
def test_shapley_effects_of_many_inputs_and_of_a_table(as_table):
    inputs = Inputs(dict.fromkeys("abcdefg", stats.norm()), correlations=[("a", "b", 0.8)])
    if as_table:
        inputs = Inputs(
            pd.DataFrame(inputs.decode(inputs.from_unit(inputs.distribution.sample_points(8192))))
        )
    effects = estimate_shapley_effects(
        lambda u: inputs.from_unit(u)[:, [0, 2]].sum(1), inputs.distribution
    )
    np.testing.assert_allclose(effects.mean(axis=0), [0.34, 0.16, 0.5, 0, 0, 0, 0], atol=0.04)


def test_a_rare_event_under_correlation_and_a_requirement(tmp_path):
    inputs = Inputs(NORMALS, correlations=[("a", "b", 0.5)], require=["a - b < 1"])
    options = {"goal": "probability", "above": 5}
    result = create_cheap_campaign(
        create_simulator(lambda a, b: a + b, inputs), tmp_path, **options
    ).run()
    # The sum is independent of the difference.
    assert result.probability.mean == pytest.approx(stats.norm.sf(5 / np.sqrt(3)), rel=0.03)
    assert (result.samples["a"] - result.samples["b"] < 1).all()


def test_the_prior_of_a_calibration_is_the_joint_distribution(tmp_path):
    inputs = Inputs(NORMALS, correlations=[("a", "b", 0.8)])
    result = create_cheap_campaign(
        create_simulator(lambda a, b: a, inputs), tmp_path, max_rounds=1
    ).run()
    posterior = result.surrogate.calibrate({"output": "y", "value": 1, "sd": 0.5}, progress=False)
    np.testing.assert_allclose(posterior.samples[["a", "b"]].mean(), [0.8, 0.64], atol=0.06)


def test_under_reuses_the_fit_for_other_distributions(product, tmp_path):
    x = np.random.default_rng(1).random((20, 2))
    narrow = product.under(Inputs({"b": (0.5, 1), "a": stats.beta(2, 2)}))
    assert narrow.integral().mean == pytest.approx(0.875, abs=1e-4)
    assert narrow.sensitivity()["first_order"][1] == pytest.approx(0.25 / 48 / 0.159375, abs=0.003)
    triangle = product.under(TRIANGLE)
    triangle.save(tmp_path / "saved.npz")
    for surrogate in (
        triangle,
        Surrogate.load(tmp_path / "saved.npz"),
        pickle.loads(pickle.dumps(triangle)),
    ):
        assert is_in_interval(surrogate.integral(), 7 / 12)
        assert (surrogate.mean(x) == product.mean(x)).all()
    u = np.sort(np.random.default_rng(2).random((400_000, 2)), axis=1)
    y = u[:, 0] * (u[:, 1] + 1)
    assert triangle.probability(above=1.5).mean == pytest.approx(np.mean(y > 1.5), rel=0.03)
    assert triangle.quantile(0.9).mean == pytest.approx(np.quantile(y, 0.9), rel=0.01)
    rows = product.under({"a": u[:2000, 0], "b": u[:2000, 1]})
    assert rows.probability(above=1.5).mean == pytest.approx(np.mean(y[:2000] > 1.5))
    assert is_in_interval(rows.probability(above=1.5), np.mean(y > 1.5))
    assert product.integral().mean == pytest.approx(0.75)


@pytest.mark.slow
def test_probability_under_a_calibrated_posterior(product, tmp_path, capsys):
    measured = pd.DataFrame({"output": ["y"], "value": 0.9, "sd": 0.02})
    posterior = product.calibrate(measured, progress=False)
    assert product.under(posterior).probability(above=0.92).mean == pytest.approx(0.16, abs=0.03)
    product.save(tmp_path / "fit.npz")
    measured.to_csv(tmp_path / "m.csv", index=False)
    arguments = [
        tmp_path / "fit.npz",
        "--measurements",
        tmp_path / "m.csv",
        "--above",
        0.92,
        "--json",
    ]
    with pytest.raises(SystemExit) as exit_info:
        main(["probability", *map(str, arguments)])
    assert exit_info.value.code == 0
    assert json.loads(capsys.readouterr().out)["mean"] == pytest.approx(0.16, abs=0.03)
    second_simulator = create_simulator(lambda a, b: a * b + a, posterior)
    result = create_local_campaign(second_simulator, tmp_path / "later", goal="integral").run()
    assert result.integral.mean == pytest.approx(0.9, abs=0.005)
    assert (result.samples["y"] - 0.9).abs().max() < 0.1


def test_under_warns_of_sparse_runs_and_rejects_mass_outside_the_range(product):
    with pytest.raises(CampaignError, match=r"50% of it has 'a' outside its range \[0, 1\]"):
        product.under(Inputs(SQUARE | {"a": (0, 2)}))
    a, b = np.random.default_rng(0).random((2, 48)) * [[0.5], [1]]
    half = Surrogate.fit({"a": a, "b": b, "y": a * b}, SQUARE, ["y"])
    with pytest.warns(UserWarning, match="thin under this distribution: 100%"):
        half.under(Inputs(SQUARE | {"a": (0.8, 1)}))
    with pytest.raises(CampaignError, match="same inputs"):
        product.under(Inputs({"a": (0, 1)}))


def test_fit_suggests_own_rows_for_correlated_inputs():
    a, b = np.sort(np.random.default_rng(0).random((2, 48)), axis=0)
    runs = {"a": a, "b": b, "y": a * b}
    with pytest.warns(UserWarning, match="are correlated: 'a', 'b'.*own_rows"):
        Surrogate.fit(runs, outputs=["y"])
    surrogate = Surrogate.fit(runs, outputs=["y"], own_rows=True)
    assert surrogate.integral().mean == pytest.approx(np.mean(a * b))


def test_runs_are_imported_after_a_requirement_changes(tmp_path):
    first = create_cheap_campaign(
        create_simulator(np.hypot, TRIANGLE), tmp_path / "a", max_rounds=2
    ).run()
    wider = create_simulator(np.hypot, Inputs(SQUARE, require=["a <= b + 0.5"]))
    with pytest.raises(CampaignError, match=r"(?s)require: was.*carry the runs over"):
        create_cheap_campaign(wider, tmp_path / "a").run()
    second = create_cheap_campaign(wider, tmp_path / "b", runs=tmp_path / "a", max_rounds=1).run()
    assert second.summary()["imported"] == {"default": len(first.samples)}
    assert not second.samples.duplicated(["a", "b"]).any()


def test_discrete_inputs_run_each_allowed_point_once(tmp_path):
    inputs = Inputs({"a": range(1, 7), "b": range(1, 7)}, require=["a < b"])
    options = {"goal": "probability", "above": 9.5, "tolerance": 1e-9}
    result = create_cheap_campaign(
        create_simulator(lambda a, b: a + b, inputs), tmp_path, **options
    ).run()
    assert len(result.samples) == len(result.samples.drop_duplicates(["a", "b"])) == 15
    assert result.probability.mean == pytest.approx(2 / 15)


def test_a_campaign_file_states_dependence_among_its_inputs(tmp_path):
    text = '[simulator]\nkind = "external"\n[campaign]\ndirectory = "{}"\n'
    text += "[tracking]\nenabled = false\n[inputs]\na = [0, 1]\nb = [0, 1]\n"
    joint = 'correlations = [["a", "b", -0.5]]\nrequire = ["a < b"]'
    (tmp_path / "joint.toml").write_text(text.format("joint") + joint)
    batch = Campaign.open(tmp_path / "joint.toml", progress=False).ask()
    assert len(batch) == 8 and (batch["a"] < batch["b"]).all()
    Campaign.open(tmp_path / "joint", progress=False).tell(batch.assign(y=batch["a"], status="ok"))
    assert load_result(tmp_path / "joint").surrogate.inputs.require == ("a < b",)
    batch[["b", "a"]].to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "rows.toml").write_text(text.format("rows") + 'samples = "rows.csv"')
    second_batch = Campaign.open(tmp_path / "rows.toml", progress=False).ask()
    np.testing.assert_allclose(np.sort(second_batch["a"]), np.sort(batch["a"]))


@pytest.fixture(scope="module")
def on_triangle(tmp_path_factory):
    model = create_simulator(lambda a, b: a + b**2, TRIANGLE, units={"a": "m"})
    return (
        create_local_campaign(model, tmp_path_factory.mktemp("triangle"), budget=16).run().surrogate
    )


def test_prediction_is_nan_where_a_requirement_is_violated(on_triangle):
    with pytest.raises(CampaignError, match=r"100% of it .* violate the requirement 'a <= b'"):
        on_triangle.under(Inputs({"a": (0.5, 0.6), "b": (0.4, 0.5)}))
    with pytest.warns(UserWarning, match="1 of 2 points .* violate the requirement 'a <= b'"):
        mean = on_triangle.mean([[0.6, 0.5], [0.5, 0.5]])
    np.testing.assert_allclose(mean, [np.nan, 0.75], rtol=0.01)
    assert on_triangle.main_effects()["mean"].notna().all()


def test_a_frame_of_points_may_have_units_and_no_weights(on_triangle):
    frame = pd.DataFrame({"a (m)": [0.1, 0.2, 0.3], "b": [0.5, 0.6, 0.7]})
    assert on_triangle.mean(frame) == pytest.approx([0.35, 0.56, 0.79], abs=1e-3)
    for query in (on_triangle.mean, on_triangle.under):
        with pytest.raises(CampaignError, match="ft"):
            query(frame.rename(columns={"a (m)": "a (ft)"}))
    with pytest.raises(CampaignError, match="unequal weights in the column 'weight'"):
        on_triangle.under(frame.assign(weight=[1, 2, 3]))


@pytest.mark.parametrize("marginal", [(0.1, 0.2), stats.uniform(0.1, 0.1)])
def test_under_rejects_marginals_without_inputs(on_triangle, marginal):
    with pytest.raises(CampaignError, match="Wrap ranges and distributions in Inputs"):
        on_triangle.under({"a": marginal, "b": marginal})


def test_inputs_rejects_a_correlation_matrix():
    with pytest.raises(ValueError, match="`correlations` is a list"):
        Inputs(SQUARE, correlations=np.eye(2))


def test_paper_model_integrates_under_independent_inputs(tmp_path):
    inputs = Inputs(SQUARE, correlations=[("a", "b", 0.8)])
    simulator = create_simulator(lambda a, b: a * b, inputs, costs=[1])
    options = {"model": "paper", "initial_samples": 256, "max_rounds": 1}
    surrogate = create_local_campaign(simulator, tmp_path, **options).run().surrogate
    assert surrogate.integral().mean == pytest.approx(0.25 + 0.8 / 12, abs=0.005)
    with pytest.warns(UserWarning):
        independent = surrogate.under(Inputs(SQUARE))
    points = stats.qmc.Sobol(2, rng=0).random(4096)
    assert independent.integral().mean == pytest.approx(surrogate.mean(points).mean(), abs=0.002)
