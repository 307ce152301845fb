"""Adapts a simulator to the `umbridge.Model` interface."""

import json
import sys
from numbers import Real
from typing import Any

import numpy as np
import umbridge

from redouble.simulators.base import Simulator
from redouble.simulators.errors import SetupError, create_unknown_error
from redouble.simulators.inputs.points import read_points


class SimulatorModel(umbridge.Model):
    """A model with one input vector and one output vector.

    The config selects the task, as {"task": name} or as {"Fidelity": index from 1}.
    """

    def __init__(self, simulator: Simulator, name: str, default_task: str | None = None) -> None:
        super().__init__(name)
        if simulator.external:
            raise SetupError(f"{simulator.name} is run elsewhere, so it cannot be served.")
        if default_task is not None and default_task not in simulator.tasks:
            raise create_unknown_error("task", default_task, simulator.tasks)
        simulator.check()
        self.simulator, self._default_task = simulator, default_task or simulator.tasks[-1]
        self._output_count = _count_outputs(simulator)

    def get_input_sizes(self, config: Any = None) -> list[int]:
        return [len(self.simulator.inputs)]

    def get_output_sizes(self, config: Any = None) -> list[int]:
        return [self._output_count]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: Any, config: Any = None) -> list[list[float]]:
        x = self.parse_point(parameters)
        return self.simulator.evaluate(x, self.parse_task(config)).tolist()

    def parse_task(self, config: Any) -> str:
        tasks = self.simulator.tasks
        match config or {}:
            case {"task": str(task), **rest} if task in tasks and not rest:
                return task
            case {"Fidelity": level, **rest} if level in range(1, len(tasks) + 1) and not rest:
                return tasks[int(level) - 1]
            case {**rest} if not rest:
                return self._default_task
        raise SetupError(
            f'The config must be empty, {{"task": one of {json.dumps(tasks)}}} or '
            f'{{"Fidelity": 1 to {len(tasks)}}}, not {json.dumps(config, default=repr):.200}.'
        )

    def parse_point(self, vectors: Any) -> np.ndarray:
        names = self.simulator.inputs.names
        match _as_list(vectors):
            case [vector] if isinstance(values := _as_list(vector), list | tuple):
                if len(values) == len(names) and all(map(_is_finite_number, values)):
                    return read_points(values, self.simulator.inputs)
        raise SetupError(
            f"The input must be one vector of {len(names)} finite numbers: [[{', '.join(names)}]]."
        )


def _as_list(values: Any) -> Any:
    return values.tolist() if isinstance(values, np.ndarray) else values


def _is_finite_number(value: Any) -> bool:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return (
        is_number and abs(value.item() if hasattr(value, "item") else value) <= sys.float_info.max
    )


def _count_outputs(simulator: Simulator) -> int:
    """Return the output count. If the outputs are unnamed, this costs one run at the median."""
    if simulator.outputs is not None:
        return len(simulator.outputs)
    median = simulator.inputs.find_typical_point()[None]
    try:
        return simulator.evaluate(median, simulator.tasks[0]).shape[1]
    except Exception as error:
        raise SetupError(
            f"{simulator.name} does not name its outputs, and a run to count them failed: {error!r}"
        ) from None
