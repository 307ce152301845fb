"""The runs of a built-in problem that replays published tables."""

import numpy as np
import pandas as pd

from redouble.orchestrator.errors import CampaignError, get_index
from redouble.orchestrator.settings import Settings
from redouble.orchestrator.storage.manifest import create_manifest
from redouble.simulators.base import Simulator


def load_recorded_runs(simulator: Simulator, task: str) -> pd.DataFrame:
    """Return the table of runs for one `task` of a simulator that replays recorded runs."""
    if (design := simulator.recorded_design()) is None:
        raise CampaignError(
            f"{simulator.name} has no recorded runs. Run it, and name its campaign."
        )
    task_index = get_index("task", task, simulator.tasks)
    manifest = create_manifest(simulator.name, simulator, Settings())
    unit_points = manifest.get_unit_points(task_index, np.arange(design.sizes[task_index]))
    x = simulator.inputs.from_unit(unit_points)
    outputs = dict(zip(simulator.outputs or (), simulator.evaluate(x, task).T, strict=True))
    return pd.DataFrame({"task": task, **simulator.inputs.decode(x), **outputs})
