"""Curves from ngspice whose sharp feature moves: a resonance, and a front along a cable."""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from experiments.many_outputs.datasets import Split
from experiments.problems.public.programs import run_program

_RUN_COUNTS, _TEST_POINTS, _SECTIONS = (16, 64), 64, 24


def _simulate_voltage(circuit: str, analysis: str, quantity: str) -> np.ndarray:
    netlist = f"Circuit\n{circuit}\n.control\n{analysis}\nwrdata out.txt {quantity}\nquit\n.endc\n"
    output = run_program(["ngspice", "-n", "-b", "net.cir"], "net.cir", netlist, "out.txt")
    return np.loadtxt(output.splitlines())[:, 1]


def _simulate_resonance(x: np.ndarray) -> np.ndarray:
    """Return the gain of a loaded tank circuit."""
    circuit = (
        f"V1 in 0 ac 1\nR1 in a {20 + 40 * x[0]}\nL1 a out {5 + 15 * x[1]}m\n"
        f"C1 out 0 {50 + 150 * x[2]}n\nR2 out 0 {2 + 8 * x[3]}k"
    )
    return _simulate_voltage(circuit, "ac dec 60 500 50k", "vm(out)")


def _simulate_front(x: np.ndarray) -> np.ndarray:
    """Return the step response at the far end of a lossy line."""
    lines = [f"V1 n0 0 pulse(0 1 0 {4 + 3 * x[0]}u 1u 1 2)", f"Rl n{_SECTIONS} 0 150"]
    for k in range(_SECTIONS):
        lines += [
            f"R{k} n{k} m{k} {2 + 4 * x[1]}",
            f"L{k} m{k} n{k + 1} {50 + 100 * x[2]}u",
            f"C{k} n{k + 1} 0 {5 + 10 * x[3]}n",
        ]
    return _simulate_voltage(
        "\n".join(lines), "tran 0.5u 60u 0 0.05u\nlinearize", f"v(n{_SECTIONS})"
    )


def build_splits() -> list[Split]:
    max_runs = max(_RUN_COUNTS)
    x = qmc.Sobol(4, seed=0).random(max_runs + _TEST_POINTS)
    circuits: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "resonance": _simulate_resonance,
        "front": _simulate_front,
    }
    curves = {
        name: np.array([simulate(point) for point in x]) for name, simulate in circuits.items()
    }
    return [
        Split(name, x, y, n, slice(max_runs, None))
        for name, y in curves.items()
        for n in _RUN_COUNTS
    ]
