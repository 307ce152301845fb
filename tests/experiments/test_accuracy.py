"""The accuracy benchmark's arithmetic, problems and cache, and the studies on small subsets."""

import json

import numpy as np
import pytest
from scipy import stats

from experiments import accuracy, allocation, calibration, stopping
from experiments.accuracy.tables import TrialScores, compute_lead, format_summary
from experiments.accuracy.trial import Accuracy, Trial
from experiments.peers.surrogates import PEERS, transform_peer_inputs
from experiments.problems import one_task, two_fidelity
from experiments.problems.catalogue import HELD_OUT, load_problem, load_simulator


def build_scores(name, model_error, *peers, coverage=0.95):
    peer_accuracies = {f"peer {j}": Accuracy(error, np.nan, 2.0) for j, error in enumerate(peers)}
    return TrialScores(
        Trial(name, (64,), False, 0), Accuracy(model_error, coverage, 1.0), peer_accuracies
    )


def parse_rows(output):
    cells = [[cell.strip() for cell in line[1:-1].split("|")] for line in output.splitlines()]
    return {label: values for label, *values in cells}


def test_lead_uses_best_peer_floored_errors_and_clipped_ratios():
    assert compute_lead([build_scores("Piston", 0.01, 0.5, 0.04)]) == pytest.approx(4)
    assert compute_lead([build_scores("Piston", 0.01, 0.5, 0.04)], "peer 0") == pytest.approx(10)
    assert compute_lead(
        [build_scores("Piston", 1e-9, 2e-4), build_scores("Piston", 1e-5, 0)]
    ) == pytest.approx(2**0.5)
    assert compute_lead(
        [build_scores("Piston", 1, 1e-3), build_scores("Piston", 0.1, 0.25)]
    ) == pytest.approx(0.5)


def test_summary_separates_held_out_functions():
    cases = [
        [build_scores("Piston", 0.01, 0.04)],
        [build_scores("Ishigami", 5e-4, 1e-12, coverage=0.8)],  # too small an error to be the worst
        [build_scores("Flood", 0.03, 0.01)],
    ]
    table = parse_rows(format_summary(cases, ["peer 0"]))
    assert table[""] == ["tuning", "held out", "all"]
    assert table["lead"] == ["0.89", "0.33", "0.64"]
    (worst,) = (cells for metric, cells in table.items() if "at worst" in metric)
    assert worst == ["0.25 (Piston, 64)", "3.0 (Flood, 64)", "3.0 (Flood, 64)"]
    assert table["on the worst function"][0] == "80% (Ishigami)"


def test_a_third_of_the_functions_are_held_out():
    for family in (one_task, two_fidelity):
        assert 2 * len(family.HELD_OUT) >= len(family.TUNING)
        assert not HELD_OUT & set(family.TUNING)


@pytest.mark.parametrize(
    ("name", "x", "published"),
    [
        ("Forrester", [0.757249], -6.02074),
        ("Bohachevsky", [0, 0], 0),
        ("Booth", [1, 3], 0),
        ("Branin", [np.pi, 2.275], 0.397887 - 22.5 * 2.275),
        ("Camelback", [0.0898, -0.7126], -1.0316),
        ("Himmelblau", [3.584428, -1.848126], 0),
        ("Hartmann3", [0.114614, 0.555649, 0.852547], -3.86278),
        ("Hartmann6", [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573], -3.04246),
        ("Currin", [0.2166, 0], 13.7987),
    ],
)
def test_the_fine_functions_have_their_published_optima(name, x, published):
    assert load_simulator(name).evaluate([x], "fine")[0, 0] == pytest.approx(published, abs=1e-4)


def test_the_reference_integral_of_a_polynomial():
    # Booth's function is 5 a^2 + 5 b^2 + 74 and odd terms, on [-10, 10]^2.
    assert load_problem("Booth").integral == pytest.approx(1000 / 3 + 74, rel=1e-7)


def test_the_published_inputs_keep_their_distributions():
    uqtestfuns = pytest.importorskip("uqtestfuns")
    u = np.array([0.01, 0.3, 0.9])
    for name in ("Flood", "Sulfur", "UndampedOscillator", "Piston"):
        marginals = getattr(uqtestfuns, name)().prob_input.marginals
        for actual, expected in zip(load_problem(name).distributions, marginals, strict=True):
            np.testing.assert_allclose(actual.ppf(u), expected.icdf(u), rtol=1e-5)


def test_peers_get_unbounded_inputs_as_normal_scores():
    inputs = [stats.uniform(3, 2), stats.lognorm(2), stats.triang(1, 5, 10)]
    x = transform_peer_inputs(np.array([[0.3, 0.975, 0.25]]), inputs)
    np.testing.assert_allclose(x, [[0.3, 1.959964, 0.5]], rtol=1e-6)


@pytest.mark.parametrize(
    ("peer", "package"),
    [
        ("Matern", "sklearn"),
        ("KRG", "smt"),
        ("MFK", "smt"),
        ("BoTorch", "botorch"),
        ("chaos", "openturns"),
    ],
)
def test_peer_fits_smooth_function(peer, package):
    pytest.importorskip(package)
    generator = np.random.default_rng(0)
    x = np.column_stack([generator.random(64), generator.normal(size=64)])
    y = 2 + x[:, 0] ** 2 + 0.3 * x[:, 1]
    coarse = 0.5 * y[:32] + np.sin(x[:32, 0])
    predict = PEERS[peer]([x[:32], x[:24]], [coarse, y[:24]], [False, True])
    assert np.std(predict(x[32:])[0] - y[32:]) < 0.15 * np.std(y)


def test_only_ours_refits_redouble_and_reads_cached_peers(tmp_path, capsys):
    cache_path = Trial("Park91B", (64, 16), False, 0).get_cache_path(tmp_path, "MFK")
    cache_path.parent.mkdir(parents=True)
    cache_path.write_text(json.dumps([0.5, 0.9, 3.0]))
    flags = ["--problems", "Park91B", "--seeds", "1", "--only", "ours", "--cache", str(tmp_path)]
    accuracy.main(flags)
    table = parse_rows(capsys.readouterr().out)
    assert table["trials beside the peers"] == ["1 of 2"]
    assert table["lead"] == ["10"]
    assert float(table["Park91B"][1]) < 0.01
    assert list(tmp_path.rglob("*.json")) == [cache_path]


@pytest.mark.parametrize(
    ("study", "flags"),
    [
        (calibration, "--most-runs 40"),
        (allocation, "--goals surrogate --largest 32"),
    ],
)
@pytest.mark.slow
def test_study_runs_on_subset_and_writes_no_files(study, flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study.main(["--problems", "Park91A", "--seeds", "1", *flags.split()])
    header, _, *body = (line for line in capsys.readouterr().out.splitlines() if "|" in line)
    assert [line.split("|")[1] for line in body] == [" Park91A (held out) "]
    assert body[0].count("|") == header.count("|")
    assert "nan" not in body[0]
    assert not list(tmp_path.iterdir())


def test_stopping_study_counts_claims(capsys):
    stopping.main(["--problems", "kink 1", "--goals", "surrogate", "--loose"])
    assert "| surrogate | 1; 0; 0." in capsys.readouterr().out
