"""Classifying the columns of a table of runs as inputs, outputs or metadata."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from redouble import CampaignError, ExternalSimulator, Surrogate, load_result
from redouble.orchestrator.data.importing.column_dependence import compute_unexplained_fractions
from redouble.orchestrator.data.importing.simulator_inference import infer_simulator
from redouble.orchestrator.data.importing.sources import read_runs
from redouble.orchestrator.tracking.model import PyfuncModel
from support.campaigns import create_local_campaign

RESERVED_NAMES = ["index", "seconds", "origin", "error", "status", "task"]


def import_table(source, inputs=None, outputs=("y",), simulator=None):
    """Return the inputs and the runs that a fit would use."""
    if simulator is None:
        simulator, sources = infer_simulator(source, inputs, outputs, None)
        (source,) = sources.values()
    options = {"outputs": simulator.outputs, "old_values": {}, "failure_values": ()}
    return simulator.inputs, read_runs(source, "runs", simulator, **options)


def create_random_runs(n=24, seed=0):
    a, b = 1 + np.random.default_rng(seed).random((2, n))
    return pd.DataFrame({"a": a, "b": b, "y": a * b})


def create_sweep():
    levels = np.linspace(0, 1, 5)
    grid = pd.MultiIndex.from_product([levels, levels], names=["a", "b"]).to_frame(index=False)
    return grid.assign(y=5 * grid["a"] + grid["b"])


def test_counter_does_not_affect_sensitivity_of_sweep():
    with pytest.warns(UserWarning, match="'run' is taken for a counter"):
        surrogate = Surrogate.fit(create_sweep().rename_axis("run").reset_index(), outputs=["y"])
    assert surrogate.sensitivity()["total"].tolist() == pytest.approx([25 / 26, 1 / 26], abs=0.01)


@pytest.mark.parametrize(
    ("runs", "name", "cells"),
    [
        (create_sweep(), "Lauf", range(1, 26)),
        (create_sweep(), "k", [*range(10), *range(12, 27)]),
        (create_random_runs(), "Unnamed: 0", range(24)),
        (create_random_runs(), "JobID", range(48213, 48213 + 72, 3)),
        (create_random_runs(), "Trial no.", [*range(13), *range(11)]),
        (create_random_runs(), "seed", np.random.default_rng(1).integers(2**31, size=24)),
        (create_random_runs(), "Name", [f"DP {k}" for k in range(24)]),
        (create_random_runs(), "started", pd.date_range("2024-01-01", periods=4).repeat(6)),
        (create_random_runs(), "duration", pd.to_timedelta(np.arange(24), "s")),
        (create_random_runs(), "wall_time", np.linspace(3, 4, 24)),
        (create_random_runs(), "notes", ["rerun", "checked", *[""] * 22]),
    ],
)
def test_metadata_column_is_neither_input_nor_output(runs, name, cells):
    table = pd.DataFrame({name: list(cells), **runs}).sample(frac=1, random_state=0)
    inputs, imported = import_table(table)
    assert inputs.names == ("a", "b")
    assert [f"{name!r} is taken for" in note for note in imported.notes] == [True]
    assert import_table(table, ["a", "b"], None)[1].outputs == ("y",)


@pytest.mark.parametrize(
    "columns",
    [
        {"number": range(12)},
        {"blades": range(1, 13), "a": np.random.default_rng(0).random(12)},
        {"case": [1, 2, 3] * 4, "a": np.repeat([1, 2, 3, 4], 3)},
        {"pipe ID [mm]": range(10, 22), "a": np.random.default_rng(0).random(12)},
    ],
)
def test_integer_columns_can_be_inputs(columns):
    inputs, imported = import_table({**columns, "y": np.arange(12.0)})
    assert (len(inputs), imported.notes) == (len(columns), [])


def test_decimal_mark_is_inferred_across_columns(tmp_path):
    (tmp_path / "runs.csv").write_text("a;y\n1.134;0.5\n1.764;2.25\n")
    assert import_table(tmp_path / "runs.csv")[0].bounds.tolist() == [[1.134, 1.764]]


def test_unnamed_results_are_not_inputs():
    for runs in (create_random_runs(), create_random_runs(200), create_sweep() + 1):
        a, b = runs["a"], runs["b"]
        table = pd.DataFrame({"a": a, "b": b, "drag": a * b, "lift": a / b, "moment": a**2 + b})
        with pytest.raises(CampaignError, match=r"follow from the others.*: 'lift', 'moment'\. "):
            import_table(table, outputs=["drag"])
        assert import_table(table, ["a", "b"], ["drag"])[1].notes[0].startswith("These columns")
    assert "largely follow" in import_table(table, ["a", "b", "lift"], ["drag"])[1].notes[0]


@pytest.mark.parametrize(
    "transform",
    [
        lambda runs: runs.assign(rest=4 - runs["a"] - runs["b"]),
        lambda runs: runs.assign(wave=np.sin(3 * runs["a"]) + runs["b"]).round(3),
        lambda runs: pd.DataFrame({"bowl": (runs["a"] - 1.5) ** 2, **runs}),
        lambda runs: (
            (2 * create_sweep() + 1).query("a % 1 == 0 and b % 1 == 0").eval("area = a * b")
        ),
        lambda runs: create_sweep().eval("area = 3.14 * a**2"),
        lambda runs: runs.assign(metal=["steel", "brass"] * 20, density=[7.8, 8.5] * 20),
    ],
)
def test_derived_column_is_rejected(transform):
    with pytest.raises(CampaignError, match="follow from the others"):
        import_table(transform(create_random_runs(40)))


def test_independent_column_after_outputs_gives_warning():
    runs = create_random_runs().assign(noise=np.random.default_rng(5).random(24))
    assert (
        "stand after an output, and are taken for inputs: 'noise'" in import_table(runs)[1].notes[0]
    )


@pytest.mark.parametrize("seed", range(3))
def test_columns_of_standard_designs_are_independent(seed):
    rng = np.random.default_rng(seed)
    signs = pd.MultiIndex.from_product([[-1, 1]] * 4).to_frame().to_numpy()
    designs = [
        qmc.Sobol(6, seed=seed).random(16),
        qmc.LatinHypercube(4, seed=seed).random(10),
        np.tile(10 ** rng.uniform(-6, 0, (20, 3)), (3, 1)),
        np.column_stack([signs, signs.prod(axis=1)]),
        np.vstack([np.outer(np.linspace(-1, 1, 9), axis) for axis in np.eye(3)]),
        np.vstack([rng.random((24, 2)), rng.random((150, 2)) / 20]),
        np.array([[a, b, (a + b) % 3, (a + 2 * b) % 3] for a in range(3) for b in range(3)]) + 1,
        np.column_stack(np.triu_indices(12)),
    ]
    for x in designs:
        assert (
            compute_unexplained_fractions(x.astype(float), np.zeros(x.shape[1], bool)).min() > 0.3
        )


@pytest.mark.parametrize("name", RESERVED_NAMES)
def test_input_or_output_may_have_reserved_name(name, tmp_path):
    runs = create_random_runs()
    runs.rename(columns={"a": name}).to_csv(path := tmp_path / "runs.csv", index=False)
    simulator = ExternalSimulator(inputs={name: (1, 2), "b": (1, 2)}, outputs=["y"])
    option_sets = [{"inputs": [name, "b"]}, {"simulator": simulator}, {}]
    for options in option_sets[: 2 if name in ("status", "task") else 3]:
        inputs, imported = import_table(path, **options)
        assert inputs.names == (name, "b") and np.isnan(imported.seconds).all()
        np.testing.assert_array_equal(imported.x, runs[["a", "b"]])
    results = runs.rename(columns={"y": name}).assign(**{f"{name}_sd": 0.5})
    _, imported = import_table(results, outputs=[name])
    np.testing.assert_array_equal(imported.values[:, 0], runs["y"])
    assert (imported.deviations == 0.5).all()


def test_reserved_names_survive_tell_and_export(tmp_path):
    simulator = ExternalSimulator(inputs={"index": (1, 2), "b": (1, 2)}, outputs=["error"])
    campaign = create_local_campaign(simulator, tmp_path, initial_samples=16)
    batch = campaign.ask()
    results = pd.DataFrame(
        {"index": batch["input_index"], "b": batch["b"], "error": batch["b"] + 1}
    )
    assert campaign.tell(results[:3]).recorded == 3
    assert campaign.tell(batch[["task", "index"]].assign(error=results["error"])[:6]).recorded == 3
    _, imported = import_table(load_result(tmp_path).samples, ["index", "b"], ["error"])
    np.testing.assert_array_equal(np.hstack([imported.x, imported.values]), results[:6])


def test_reserved_columns_after_outputs_are_metadata():
    runs = create_random_runs().assign(seconds=np.arange(24.0), error="", status="ok")
    for inputs, outputs in ((None, ["y"]), (["a", "b"], None)):
        names, imported = import_table(runs, inputs, outputs)
        assert (names.names, imported.outputs, imported.seconds[5]) == (("a", "b"), ("y",), 5)
    renamed = create_random_runs().rename(columns={"y": "error"})
    assert import_table(renamed, ["a", "b"], None)[1].outputs == ("error",)


@pytest.mark.parametrize("label", ["none", "None", "NA", "null", "n/a", "exit"])
def test_label_may_resemble_missing_value(label, tmp_path):
    runs = create_random_runs().assign(core=[label, "ribs", "foam"] * 8)[["a", "b", "core", "y"]]
    runs.to_csv(tmp_path / "runs.csv", index=False)
    inputs, imported = import_table(tmp_path / "runs.csv")
    assert inputs.decode(imported.x)["core"].tolist() == runs["core"].tolist()


def test_missing_value_in_failed_run_is_not_a_label():
    runs = create_random_runs().assign(core=["ribs", "foam"] * 12)
    runs.loc[3, ["core", "y"]] = "NA", np.nan
    inputs, imported = import_table(runs)
    assert (inputs.labels["core"], len(imported.x)) == (("foam", "ribs"), 23)


@pytest.mark.parametrize("state", ["PRUNED", "FAIL", "RUNNING"])
def test_unfinished_trial_is_dropped(state):
    inputs, imported = import_table(create_random_runs().assign(state=["COMPLETE"] * 23 + [state]))
    assert (inputs.names, len(imported.x)) == (("a", "b"), 23)
    assert imported.notes == ["1 runs of runs are left out: they failed, or have no result."]


@pytest.mark.parametrize("column", ["unit", "y_unit", "Y units"])
def test_unit_column_is_equivalent_to_unit_heading(column):
    inputs, imported = import_table(create_random_runs().assign(**{column: "mm"}))
    assert (inputs.names, imported.units, imported.notes) == (("a", "b"), {"y": "mm"}, [])
    with pytest.raises(CampaignError, match="'y' is in cm, and further up in mm"):
        import_table(create_random_runs().assign(**{column: ["mm", "cm"] * 12}))


def test_served_model_flags_points_outside_range():
    surrogate = Surrogate.fit({"a": [0, 0.1, 0.2, 0.4], "y": [0, 1, 2, 4]}, outputs=["y"])
    with pytest.warns(UserWarning, match="outside its range"):
        table = PyfuncModel(surrogate).predict(pd.DataFrame({"a": [0.4, 9.0]}))
    assert table["outside_range"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("label", "variant", "count"),
    [
        ("brass", "brass.", 1),
        ("brass", "Brass,", 8),
        ("brass", "**brass**", 1),
        ("cast iron", "cast-iron", 8),
        ("steel-304", "Steel 304", 8),
        ("brass", "bras", 8),
        ("copper", "copepr", 8),
        ("aluminium", "aluminum", 8),
        ("bronze", "bronse", 1),
    ],
)
def test_near_duplicate_labels_are_rejected(label, variant, count):
    runs = create_random_runs().assign(
        metal=[variant] * count + [label] * (16 - count) + ["tin"] * 8
    )
    with pytest.raises(CampaignError, match=r"column 'metal', the label .* nearly duplicates"):
        import_table(runs)
    labels = [label, variant, "tin"]
    assert (
        list(import_table(runs, {"a": None, "b": None, "metal": labels})[0].labels["metal"])
        == labels
    )


@pytest.mark.parametrize(
    "labels",
    [
        ["A1", "A2"],
        ["steel-304", "steel-316", "steel-304L"],
        ["C", "C++", "C#"],
        ["+", "-"],
        ["A+", "A", "A-"],
        ["Co", "CO"],
        ["v1.5", "v15"],
        ["ethane", "methane", "ethene"],
        ["typeA", "typeB", "type-C"],
        ["coarse", "coarser"],
        ["mode II", "mode III"],
    ],
)
def test_similar_but_distinct_labels_are_accepted(labels):
    inputs, _ = import_table(create_random_runs().assign(kind=labels * (24 // len(labels))))
    assert inputs.labels["kind"] == tuple(sorted(labels))


DATES = pd.date_range("2024-03-01 08:00", periods=24, freq="31h")


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("date", 45352 + np.arange(24) // 3),
        ("RunDate", 45352.25 + np.arange(24) / 7),
        ("created_at", 1_709_280_000 + 977 * np.arange(24)),
        ("timestamp", 1_709_280_000_000 + 977 * np.arange(24)),
        ("time", 2_460_370.5 + np.arange(24)),
        ("batch", DATES.strftime("%Y%m%d")),
        ("batch", DATES.strftime("%d-%b-%y")),
        ("batch", DATES.strftime("%B %d, %Y")),
        ("batch", DATES.strftime("%a %b %d %H:%M:%S %Y")),
        ("batch", DATES.strftime("%H:%M")),
    ],
)
def test_timestamps_are_not_inferred_as_inputs(name, cells):
    inputs, imported = import_table(pd.DataFrame({name: list(cells), **create_random_runs()}))
    assert inputs.names == ("a", "b")
    assert f"{name!r} is taken for a date" in imported.notes[0] and "name it" in imported.notes[0]


def test_unlabelled_serial_dates_are_rejected_but_physical_times_are_inputs():
    rng = np.random.default_rng(2)
    runs = pd.DataFrame({"col": 45352 + np.sort(30 * rng.random(24)), **create_random_runs()})
    with pytest.raises(CampaignError, match=r"'col' .* resembles timestamps.*name the inputs"):
        import_table(runs)
    assert import_table(runs, ["col", "a", "b"])[0].names == ("col", "a", "b")
    physical = {"start_time": 50 * rng.random(24), "Re": rng.uniform(4e4, 5e4, 24)}
    assert len(import_table(pd.DataFrame({**physical, **create_random_runs()}))[0]) == 4


@pytest.mark.parametrize(
    "column", [np.random.default_rng(7).random(40), np.array(["ribs", "foam"] * 20)]
)
def test_unused_column_is_rejected_only_if_output_depends_on_it(column):
    runs = pd.DataFrame({"c": column, **create_random_runs(40, seed=1)})
    assert "not used: c" in import_table(runs, ["a", "b"])[1].notes[0]
    runs["y"] += runs["c"].rank(pct=True)
    with pytest.raises(CampaignError, match="'y' depends on the column 'c', which is not an input"):
        import_table(runs, ["a", "b"])


@pytest.mark.parametrize("run_count", [8, 12])
def test_small_table_rejects_omitted_input_but_not_second_result(run_count):
    rejection_counts = Counter()
    for seed in range(10):
        runs, levels = create_random_runs(run_count, seed), np.arange(run_count) % 2
        rough = np.sin(6 * runs["a"]) * np.cos(4 * runs["b"])
        for case, (column, y) in {
            "input": (levels, runs["y"] * (1 + levels)),
            "unrelated": (np.random.default_rng(seed + 10).random(run_count), runs["y"]),
            "result": (rough * (4 + runs["a"]), rough),
        }.items():
            try:
                import_table(pd.DataFrame({"c": column, **runs.assign(y=y)}), ["a", "b"])
            except CampaignError as error:
                rejection_counts[case] += "depends on the column 'c'" in str(error)
    assert rejection_counts.keys() == {"input"} and rejection_counts["input"] >= 7
