"""Writes a surrogate as one Python file: `predictor.py`, followed by the program that it runs."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from pprint import pformat

import numpy as np

from redouble.gp.tracing import NotExportableError
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.models.export.inlining import build_standalone_source
from redouble.orchestrator.models.export.portable import ProgramBuilder, list_output_names
from redouble.orchestrator.models.export.predictor import Predictor
from redouble.orchestrator.models.model_set import ModelSet
from redouble.orchestrator.models.predictions import apply_failure_mask, scale_prediction
from redouble.orchestrator.runs import to_names
from redouble.orchestrator.storage.files import write_atomically

_MAX_STORED_MIB, _MAX_MEMORY_MIB = 32, 1024
_CHECK_POINT_COUNT = 32
# Tolerances relative to an interval's width, the mean's range and the value. Where a fit is nearly
# exact, rounding alone moves its narrow interval by a fraction of the width.
_WIDTH_RTOL, _RANGE_RTOL, _VALUE_RTOL = 0.1, 1e-6, 1e-12
_FOOTER = """

DESCRIPTION = {description}

_PROGRAM = '''
{program}
'''

_PREDICTOR = Predictor(DESCRIPTION, _PROGRAM)
predict, predict_all = _PREDICTOR.predict, _PREDICTOR.predict_all
"""


def write_standalone(
    models: ModelSet, path: str | os.PathLike[str], outputs: str | Sequence[str] | None
) -> None:
    path, source = Path(path), build_standalone_source(Predictor.__module__)
    if path.suffix != ".py":
        raise CampaignError(f"Cannot write {path}: a predictor's name must end in .py.")
    existing = path.read_bytes() if path.is_file() else b""  # it may be the user's simulator
    if existing and not existing.startswith(source.partition("\n")[0].encode()):
        raise CampaignError(f"{path} exists and is no exported surrogate. Choose another name.")
    if not (names := list_output_names(models) if outputs is None else to_names(outputs)):
        raise CampaignError("`outputs` must name at least one output or curve.")
    tasks = range(len(models.data.runs))
    builder = ProgramBuilder(
        models, tasks, max_stored_mib=_MAX_STORED_MIB, max_memory_mib=_MAX_MEMORY_MIB
    )
    try:
        builder.add_outputs(names)
        description, encoded = builder.describe(), builder.serialise()
        _verify_predictor(Predictor(description, encoded), builder, models)
    except NotExportableError as error:
        advice = "Export fewer outputs, or share" if names[1:] else "Share"
        raise CampaignError(
            f"This surrogate cannot be exported: {error}. {advice} the file of Surrogate.save, "
            "which needs Redouble."
        ) from None
    # Users' names appear only inside literals, and never as code or in a comment.
    source += _FOOTER.format(
        description=pformat(description, width=100, compact=True, sort_dicts=False),
        program="\n".join(encoded[i : i + 100] for i in range(0, len(encoded), 100)),
    )
    try:
        write_atomically(path, source.encode())
    except OSError as error:
        raise CampaignError(f"Cannot write {path}: {error.strerror}.") from None


def _verify_predictor(predictor: Predictor, builder: ProgramBuilder, models: ModelSet) -> None:
    """Raise unless `predictor` reproduces the predictions of `models` at sample points."""
    data, inputs = models.data, models.data.manifest.sampling_inputs
    x = inputs.from_unit(inputs.distribution.sample_points(_CHECK_POINT_COUNT))
    u, columns = inputs.to_unit(x), np.hstack(list(builder.columns.values())).tolist()
    for task, name in enumerate(data.manifest.tasks):
        unmasked = scale_prediction(models.get_model(columns).predict(u, task), data.units[columns])
        masked = apply_failure_mask(unmasked, models.output_regions.find_failures(u, columns, task))
        with warnings.catch_warnings(action="ignore"):  # of points in a failure region
            results = predictor.predict_all(inputs.decode(x), name).values()
        actual = [np.column_stack([result[k] for result in results]) for k in range(3)]
        mean, low, high = values = np.nan_to_num([unmasked.mean, *unmasked.interval()])
        tolerance = _WIDTH_RTOL * (high - low) + _VALUE_RTOL * np.abs(values)
        tolerance += _RANGE_RTOL * np.ptp(mean, axis=0)
        agrees = np.isclose(actual, [masked.mean, *masked.interval()], 0, tolerance, equal_nan=True)
        if not agrees.all():
            output = data.outputs[columns[np.argwhere(~agrees)[0, 2]]]
            raise NotExportableError(
                f"the file would not reproduce {output!r} for the task {name!r}"
            )
