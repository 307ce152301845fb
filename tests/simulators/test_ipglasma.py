import math
import os

import numpy as np
import pytest

from redouble import EvaluationError, IPGlasmaSimulator, SetupError
from redouble.simulators.ipglasma.cross_section import ImpactGrid

PROGRAMS = os.environ.get("REDOUBLE_IPGLASMA")
POINT = [4.0, 0.3, 3.5, 0.6, 0.7, 0.4, 0.04, 0.1 + 0.2, 1.5]
VARIED_KEYS = "BG BGq useConstituentQuarkProton smearingWidth QsmuRatio m_jimwlk Lambda_QCD_jimwlk"
OTHER_KEYS = """UVdamp omega m mode Projectile Target smearQs useJIMWLK writeWilsonLines
useTimeForSeed SubNucleonParamType seed x_projectile_jimwlk x_target_jimwlk useSeedList size"""
DECK = "".join(f"{key} 9\n" for key in f"{VARIED_KEYS} {OTHER_KEYS}".split()) + (
    "size 64 # the first wins\njimwlk_ic_x 0.01\nDs_jimwlk 0.05\nalphas_jimwlk 0\n"
    "NucleusQsTableFileName table.in\nEndOfFile\nstray"
)
# Stubs of the two programs: the two protons' amplitudes are 1 + 2i and 3 - 2i.
WRITES_PROTONS = "echo 1 +2 > Final_x_0_V-1; echo 3 -2 > Final_x_0_V-2; exit 1"
PRINTS_AMPLITUDES = 'echo "# b theta F"; echo 1.00000 0.00000 $(cat "$4") 7 7'


@pytest.fixture
def simulator_factory(tmp_path):
    def create_simulator(*, first=WRITES_PROTONS, second=PRINTS_AMPLITUDES, deck=DECK, **options):
        for name, script in (("first", first), ("second", second)):
            (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
            (tmp_path / name).chmod(0o755)
        (tmp_path / "deck").write_text(deck, "utf-8-sig", newline="\r\n")
        (tmp_path / "table.in").touch()
        (tmp_path / "gauss-boosted.dat").touch()
        grid = {"max_impact": 2, "impact_steps": 1, "angle_steps": 1, "events": 2}
        programs = {"ipglasma": "./first", "subnucleondiffraction": "./second", "deck": "deck"}
        return IPGlasmaSimulator(**programs, **grid | options, base=tmp_path, scratch="runs")

    return create_simulator


def test_gaussian_cross_section_matches_the_closed_form():
    # The integral of |A exp(-b^2 / 2B)|^2 b db dtheta is pi B |A|^2, and 1 GeV^-2 is 389379 nb.
    grid = ImpactGrid(12, 2000, 4)
    profile = np.exp(-(grid.impacts**2) / 8)
    protons = [(0.05 + 0.01j) * profile, (0.01 + 0.07j) * profile]
    expected = 389379 / (16 * math.pi**2) * math.pi * 4 * 0.05**2
    assert grid.compute_cross_section(protons) == pytest.approx(expected, rel=1e-5)
    assert grid.compute_cross_section([profile, -profile]) == 0


def test_run_writes_the_deck_and_returns_the_cross_section(simulator_factory, tmp_path):
    y = simulator_factory(energy=620, keep_runs=True).evaluate([POINT], "m1.5")
    assert y[0, 0] == pytest.approx(389379 / (16 * math.pi**2) * 2**2 * 1 * 2 * 2 * math.pi, 1e-5)

    first, second = (path.read_text().split() for path in sorted(tmp_path.glob("runs/*/*.deck")))
    deck = dict(zip(first[:-1:2], first[1::2], strict=True))
    assert first[-1] == "EndOfFile"
    assert [float(deck[key]) for key in (*VARIED_KEYS.split(), "UVdamp", "omega")] == POINT
    assert (
        float(deck["x_projectile_jimwlk"])
        == float(deck["x_target_jimwlk"])
        == pytest.approx(2.5e-5)
    )
    expected = "m 1.5 mode 2 Projectile p Target p smearQs 1 useJIMWLK 1 writeWilsonLines 2"
    words = f"{expected} useTimeForSeed 0 SubNucleonParamType 0 useSeedList 0 size 9".split()
    assert [deck[key] for key in words[::2]] == words[1::2]
    assert [a for a, b in zip(first, second, strict=True) if a != b] == [deck["seed"]]


def test_identity_depends_on_deck_values_only(simulator_factory):
    assert simulator_factory().identity() == simulator_factory(deck="# a note\n" + DECK).identity()
    assert (
        simulator_factory().identity()
        != simulator_factory(deck=DECK.replace("size 9", "size 720")).identity()
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"deck": DECK.replace("omega 9\n", "")}, "'omega' in the deck"),
        ({"deck": DECK.replace("EndOfFile", "")}, "must end with EndOfFile"),
        ({"deck": "title\n" + DECK}, "Line 1"),
        ({"energy": 310}, "9 evolution steps"),
        ({"deck": DECK.replace("alphas_jimwlk 0", "alphas_jimwlk 0.3")}, "3 evolution steps"),
        ({"energy": 20}, "must be below jimwlk_ic_x"),
        ({"integration_points": 59_999}, "at least 60000"),
        ({"tasks": {"a": {"sise": 32}}}, "Did you mean 'size'"),
        ({"tasks": {"a": {"size": "32 mode 1"}}}, "one word"),
        ({"tasks": {"a": {"mode": 1}}}, "cannot be chosen"),
        ({"tasks": {"a": {"omega": 0}}, "inputs": {"BG": (1, 2)}}, "omega = 0"),
        ({"tasks": ["a", "b"]}, "needs values"),
        ({"events": 0}, "events must be a positive"),
    ],
)
def test_invalid_settings_are_rejected_before_any_run(simulator_factory, options, cause):
    with pytest.raises(SetupError, match=cause):
        simulator_factory(**{"energy": 400, **options})


@pytest.mark.parametrize(("index", "value"), [(8, 0), (1, 0.09), (6, 0)])
def test_singular_point_fails_its_run(simulator_factory, index, value):
    point = [*POINT[:index], value, *POINT[index + 1 :]]
    with pytest.raises(EvaluationError, match="would not report it"):
        simulator_factory().evaluate([point], "m0.5")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"first": "echo Nc not found >&2; exit 1"}, "0 Wilson-line files.*Nc not found"),
        ({"second": "echo 1 0 -nan nan 0 0"}, "printed NaN"),
        ({"second": "echo '# nothing'"}, "0 rows"),
        ({"second": "echo 5 0 1 1 0 0"}, "unexpected impact parameters"),
    ],
)
def test_failure_with_a_successful_exit_code_is_detected(simulator_factory, options, cause):
    with pytest.raises(EvaluationError, match=cause):
        simulator_factory(**options).evaluate([POINT], "m0.5")


@pytest.mark.skipif(not PROGRAMS, reason="set REDOUBLE_IPGLASMA to the real programs")
def test_campaign_runs_on_the_real_programs(tmp_path):
    from redouble import Campaign

    lattice = {"size": 32, "L": 5.12, "Ds_jimwlk": 0.05}
    simulator = IPGlasmaSimulator(
        ipglasma="ipglasma/ipglasma",
        subnucleondiffraction="subnucleondiffraction/build/bin/subnucleondiffraction",
        deck="ipglasma/input",
        events=1,
        tasks={"m0.5": lattice, "m1.5": lattice},
        base=PROGRAMS,
    )
    options = {"workers": 0, "tracking": False, "progress": False, "initial_samples": 2}
    samples = Campaign(simulator, directory=tmp_path, max_rounds=1, **options).run().samples
    assert samples.task.tolist() == ["m0.5", "m0.5", "m1.5", "m1.5"]
    assert samples.compute_cross_section.between(1e-6, 1e5).all()
    assert samples.compute_cross_section.is_unique
