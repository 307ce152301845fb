"""The test functions of tests/fixtures/release-*/, and their simulators' arguments."""

import numpy as np
import scipy.stats

from redouble import Curve, ExecutableSimulator, ExternalSimulator, FunctionSimulator

SERIAL_OPTIONS = {"workers": 0, "tracking": False, "progress": False}
TASKS = ["coarse", "fine"]
TIMES = np.linspace(0.5, 4, 8)
POSITIONS = np.linspace(0, 1, 81).round(4)


def simulate_growth(x, task):
    """Positive over three decades, so that the release chose a log warp."""
    rate, time, seed = x.T
    value = np.exp(2 * rate * time + np.sin(3 * seed)) * (1 + 0.3 * np.cos(2 * rate + seed))
    return value if task == "fine" else value * (0.8 + 0.05 * time)


def simulate_steps(x, task):
    """With jumps, so that the release gave the fast model a nonzero weight."""
    return np.floor(4 * x[:, 0]) + (x[:, 1] > 0.5) * x[:, 0] + np.sin(3 * x[:, 1])


def simulate_ridge(x, task):
    value = np.sqrt(0.02 + (x[:, 0] - x[:, 1] * x[:, 2]) ** 2) + np.sin(5 * x[:, 1] + x[:, 2])
    return value if task == "fine" else value + 0.2 * x[:, 0] * x[:, 2]


def simulate_wing(x, task):
    angle, speed = x.T
    lift = np.sin(2.5 * angle) * speed**2 / (1 + (angle * speed) ** 2)
    drag = 0.1 + lift**2 / 3 + 0.2 * np.cos(4 * angle * speed)
    outputs = np.stack([drag, lift, np.tanh(3 * angle - speed)], axis=1)
    return outputs if task == "fine" else 0.9 * outputs + 0.05 * angle[:, None]


def simulate_spectrum(x, task):
    """More than eight outputs, so that the secondary outputs shared one fit."""
    frequency = np.linspace(0.5, 2, 10)
    return 1 / (0.4 + (frequency - x[:, :1]) ** 2) + np.sin(2 * frequency * x[:, 1:])


def simulate_wave(x, task):
    value = np.sin(4 * x[:, 0] + x[:, 1] ** 2) / (1 + 2 * x[:, 1] * x[:, 0])
    return value if task == "fine" else 0.8 * value + 0.3 * x[:, 1]


def simulate_failing_wave(x, task):
    return np.where(x.sum(axis=1) > 1.5, np.nan, simulate_wave(x, task))


def simulate_cooling(x, task):
    excess, rate = x.T
    return 20 + excess[:, None] * np.exp(
        -((rate[:, None] * [2, 10]) ** (0.8 + excess[:, None] / 200))
    )


def simulate_pendulum(x, task):
    """A curve over TIMES, and then a number."""
    damping, pitch = x[:, :1], x[:, 1:]
    swing = np.exp(-damping * TIMES) * np.cos(pitch * TIMES)
    outputs = np.hstack([swing, 2 * np.pi / np.sqrt(pitch**2 - damping**2)])
    return outputs if task == "fine" else 0.9 * outputs + 0.1 * damping


def simulate_shelf(x, task):
    length, ribs = x[:, :2].astype(float).T
    return np.where(x[:, 2] == "brass", 1.6, 1) * (2 + np.sin(2 * length)) / ribs + length


def simulate_bands(x, task):
    """More than twelve related outputs, so that they share a reduced basis."""
    frequency = np.linspace(0.5, 2, 14)
    return 1 / (0.8 + (frequency - x[:, :1]) ** 2) + np.sin(frequency * x[:, 1:])


def simulate_pulse(x, task):
    """A curve over POSITIONS whose peak moves, so that the release aligned the runs on it."""
    center, height = x[:, :1], x[:, 1:]
    return (1 + height) * np.exp(
        -(((POSITIONS - 0.25 - 0.45 * center) / (0.04 + 0.02 * height)) ** 2)
    )


def simulate_discharge(x, task):
    """A curve over POSITIONS that ends at another position in each run."""
    fraction = POSITIONS / (0.45 + 0.4 * x[:, :1] + 0.1 * x[:, 1:])
    return np.where(fraction <= 1, 4.1 - 0.8 * fraction - 0.8 * fraction**8, np.nan)


def simulate_bracket(x, task):
    """An objective that spans two decades, and then a constraint."""
    mass = np.exp(5 * (x[:, 0] - 0.3) ** 2 + 4 * (x[:, 1] - 0.6) ** 2)
    return np.column_stack([mass, np.exp(-3 * x[:, 0] * x[:, 1])])


def build_unit_inputs(dimension):
    return {f"x{j}": (0, 1) for j in range(dimension)}


_TWO_TASKS = {"tasks": TASKS, "costs": [1, 8]}
_GROWTH = {"rate": (0.5, 1.5), "time": (0, 2), "seed": scipy.stats.norm(0.5, 0.2)}
_WING = {"inputs": {"angle": (0, 1), "speed": (1, 2)}, "outputs": ["drag", "lift", "moment"]}
_SPECTRUM = {"inputs": {"centre": (0.5, 2), "phase": (0, 1)}, "outputs": [*"abcdefghij"]}
_NORMAL = {"x0": scipy.stats.norm(0.5, 0.15), "x1": scipy.stats.norm(0.5, 0.15)}
_COOLING = {"inputs": {"excess": (20, 90), "rate": (0.02, 0.3)}, "outputs": ["early", "late"]}
_PENDULUM = {
    "inputs": {"damping": (0.1, 0.4), "pitch": (1.0, 1.8)},
    "outputs": [Curve("swing", TIMES, along="time"), "period"],
}
_CURVE = {"inputs": build_unit_inputs(2), "outputs": [Curve("signal", POSITIONS)], "costs": [1]}
_BRACKET = {"inputs": build_unit_inputs(2), "outputs": ["mass", "stress"], "costs": [1]}
_SHELF = {"length": (1.0, 3.0), "ribs": range(2, 5), "metal": ["steel", "brass"]}

# name: the function, and the simulator's other arguments. No two releases use one name.
PROBLEMS = {
    # Release 0.1.0
    "log-warp": (simulate_growth, {"inputs": _GROWTH, **_TWO_TASKS}),
    "fast-share": (simulate_steps, {"inputs": build_unit_inputs(2), "costs": [1]}),
    "many-runs": (simulate_ridge, {"inputs": build_unit_inputs(3), **_TWO_TASKS}),
    "three-outputs": (simulate_wing, {**_WING, **_TWO_TASKS}),
    "ten-outputs": (simulate_spectrum, {**_SPECTRUM, "costs": [1]}),
    "failed-runs": (simulate_failing_wave, {"inputs": build_unit_inputs(2), **_TWO_TASKS}),
    "integral": (simulate_wave, {"inputs": build_unit_inputs(2), **_TWO_TASKS}),
    "paper": (simulate_failing_wave, {"inputs": build_unit_inputs(2), **_TWO_TASKS}),
    "paper-lattice": (simulate_wave, {"inputs": build_unit_inputs(2), **_TWO_TASKS}),
    "dense": (simulate_wave, {"inputs": build_unit_inputs(2), **_TWO_TASKS}),
    "pending": (simulate_wave, {"inputs": build_unit_inputs(2), "outputs": ["y"], **_TWO_TASKS}),
    # Release 0.2.0
    "goal-surrogate": (simulate_failing_wave, {"inputs": build_unit_inputs(2), **_TWO_TASKS}),
    "goal-integral": (simulate_wave, {"inputs": build_unit_inputs(2), **_TWO_TASKS}),
    "goal-probability": (simulate_wave, {"inputs": _NORMAL, "costs": [1]}),
    "goal-calibration": (simulate_cooling, {**_COOLING, "costs": [1]}),
    "curves": (simulate_pendulum, {**_PENDULUM, **_TWO_TASKS}),
    "many-outputs": (simulate_bands, {**_SPECTRUM, "outputs": [*"abcdefghijklmn"], "costs": [1]}),
    "discrete": (simulate_shelf, {"inputs": _SHELF, "costs": [1]}),
    "amended": (simulate_wave, {"inputs": build_unit_inputs(2), "outputs": ["y"], "costs": [1]}),
    "replay": (simulate_wave, {"inputs": build_unit_inputs(2), "outputs": ["y"], "costs": [1]}),
    "kind-paper": (simulate_wave, {"inputs": build_unit_inputs(2), **_TWO_TASKS}),
    # Release 0.3.0
    "curve-feature": (simulate_pulse, _CURVE),
    "curve-end": (simulate_discharge, _CURVE),
    "optimum-least": (simulate_bracket, _BRACKET),
    "optimum-greatest": (simulate_bracket, _BRACKET),
    "open-jobs": (simulate_wave, {"inputs": build_unit_inputs(2), "costs": [1]}),
}


def build_simulator(name, calls=None):
    """Return the simulator of campaign `name`. Each run's task and point is appended to `calls`."""
    function, arguments = PROBLEMS[name]
    if name == "pending":
        return ExternalSimulator(name=name, **arguments)

    def record_and_simulate(x, task):
        if calls is not None:
            calls.extend((task, *point) for point in x.tolist())
        return function(x, task)

    return FunctionSimulator(record_and_simulate, vectorised=True, name=name, **arguments)


def create_echo_program(label):
    """Return a program that prints `u=x0 v=x1`, and whose output is the value after `label`."""
    return ExecutableSimulator(
        ["sh", "-c", "echo u=$1 v=$2", "sh", "{{x0}}", "{{x1}}"],
        inputs=build_unit_inputs(2),
        outputs={"y": {"regex": rf"{label}=(\S+)"}},
        costs=[1],
        name="readings",
    )
