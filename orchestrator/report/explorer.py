"""The report's interactive section, which embeds the surrogate and a script that evaluates it."""

import json
from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import Any

import numpy as np

from redouble.gp.results import compute_half_width
from redouble.orchestrator.display.text import format_names
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.models.export.program import NotExportableError
from redouble.orchestrator.report.templating import render_template
from redouble.orchestrator.runs import list_columns
from redouble.orchestrator.surrogate import Surrogate
from redouble.simulators.inputs import Inputs

_MAX_OUTPUTS = 8
_MAX_STORED_MIB, _MAX_MEMORY_MIB = 4, 40
_MAX_AUTOSTART_MIB = 8  # of factors, which a browser computes in about a second
_SLIDER_STEPS = 101
_TAIL_PROBABILITY = 0.002  # of an unbounded input, beyond a slider's end


@cache
def _read_script() -> str:
    predictor = files("redouble.orchestrator.models.export") / "predictor.js"
    explorer = files(__package__) / "templates" / "explorer.js"
    return "\n".join(path.read_text("utf-8") for path in (predictor, explorer))


def compute_script_hash() -> str:
    """Return the script's SHA-256 in base64, for the page's content security policy."""
    return b64encode(sha256(_read_script().encode()).digest()).decode()


def render_explorer(surrogate: Surrogate, *, may_fit: bool = True) -> str:
    """Return HTML for the first `_MAX_OUTPUTS` outputs. Raise CampaignError if none can run."""
    # This import loads the compiled models.
    from redouble.orchestrator.models.export.portable import ProgramBuilder, list_output_names

    models, data = surrogate.models, surrogate.data
    tasks, names = range(len(surrogate.tasks)), list_output_names(models)
    portable = ProgramBuilder(
        models, tasks, max_stored_mib=_MAX_STORED_MIB, max_memory_mib=_MAX_MEMORY_MIB
    )
    errors = []
    for name in names[:_MAX_OUTPUTS]:
        is_ready = may_fit or name in data.steering_outputs
        if is_ready or not models.find_unfitted_groups(list_columns(name, data.outputs)):
            try:
                portable.add_outputs([name])
            except NotExportableError as error:
                errors.append(error)
    if not portable.columns:
        raise CampaignError(f"a browser cannot run this model, as {errors[0]}.")
    model = portable.describe()
    start = surrogate.inputs.find_typical_point()
    model["inputs"] = [
        {"name": name, **spec, **_build_slider(surrogate.inputs, j, start[j])}
        for j, (name, spec) in enumerate(model["inputs"].items())
    ]
    model["outputs"] = [
        {"name": name, **model["outputs"][name], "ranges": _compute_ranges(surrogate, columns)}
        for name, columns in portable.columns.items()
    ]
    model |= {"zScore": compute_half_width(1.0, 0.95), "program": portable.serialise()}
    model["isLarge"] = portable.memory_mib > _MAX_AUTOSTART_MIB
    notes = []
    if any(isinstance(columns, int) for columns in portable.columns.values()):
        notes.append("A number is drawn along the input that you moved last.")
    if models.output_regions.has_region(list_columns(list(portable.columns), data.outputs)):
        notes.append("Runs are expected to fail in the red ranges, which have no interval.")
    if omitted := [name for name in names if name not in portable.columns]:
        notes.append(f"Use redouble predict for {format_names(omitted)}.")
    return render_template(
        "explorer.html", model_json=json.dumps(model), notes=notes, script=_read_script()
    )


def _build_slider(inputs: Inputs, j: int, start: float) -> dict[str, Any]:
    """Return input `j`'s slider: equally spaced quantiles, rounded but still distinct."""
    marginal, (low, high) = inputs.marginals[j], inputs.bounds[j]
    count = marginal.value_count if j in inputs.categories else _SLIDER_STEPS
    limits = _TAIL_PROBABILITY * np.isinf(low), 1 - _TAIL_PROBABILITY * np.isinf(high)
    stops = np.unique(marginal.from_unit(np.linspace(*limits, count)))
    if marginal.family == "lognorm":  # on a log axis, the quantile at zero is far from the rest
        stops = stops[1:]
    values = np.append(stops, start)
    if not marginal.value_count:
        gaps = np.interp(values, stops, np.gradient(stops))
        digits = (1 - np.floor(np.log10(gaps)).astype(int)).tolist()
        rounded = list(map(round, values.tolist(), digits, strict=True))
        values = np.clip(rounded, *marginal.resolved_range)
    is_log = marginal.family in ("loguniform", "lognorm") and values.min() > 0
    return {"stops": values[:-1].tolist(), "start": values[-1], "log": bool(is_log)}


def _compute_ranges(surrogate: Surrogate, columns: int | range) -> list[list[float]]:
    """Return [minimum, maximum] of `columns` over each task's runs, or [] if it has none."""
    values = (runs.values[:, columns] for runs in surrogate.data.runs)
    finite = (array[np.isfinite(array)] for array in values)
    return [[array.min(), array.max()] if array.size else [] for array in finite]
