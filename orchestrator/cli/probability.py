"""`redouble probability`."""

import json
import sys
import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from redouble.orchestrator.errors import CampaignError


def probability(
    source: Annotated[Path, Argument(metavar="CAMPAIGN", help="A campaign, or a saved surrogate.")],
    above: Annotated[float | None, Option(help="The limit, if higher values fail.")] = None,
    below: Annotated[float | None, Option(help="The limit, if lower values fail.")] = None,
    output: Annotated[str | None, Option(help="[default: the steering one]")] = None,
    task: Annotated[str | None, Option(help="[default: the campaign's target]")] = None,
    under: Annotated[
        Path | None,
        Option(help="Another distribution: a table of samples, or a campaign file's inputs."),
    ] = None,
    measurements: Annotated[
        Path | None, Option(help="Calibrate against these first, and use the posterior.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """The chance that an output is beyond a limit, from a surrogate and with no new run."""
    if (above is None) == (below is None):
        raise CampaignError("A probability needs one limit: give either --above or --below.")

    from redouble.orchestrator.data.campaign_file import is_campaign_file, read_inputs
    from redouble.orchestrator.display.terminal import Terminal
    from redouble.orchestrator.result import load_result
    from redouble.orchestrator.surrogate import Surrogate

    is_saved = source.suffix == ".npz"
    surrogate = Surrogate.load(source) if is_saved else load_result(source).surrogate
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        if under:
            surrogate = surrogate.under(read_inputs(under) if is_campaign_file(under) else under)
        if measurements:
            posterior = surrogate.calibrate(measurements, task=task)
            print(repr(posterior), file=sys.stderr)
            surrogate = surrogate.under(posterior)
        with Terminal().show_activity("estimating the probability"):
            estimate = surrogate.probability(above=above, below=below, task=task, output=output)
    notes = [str(warning.message) for warning in caught]
    for note in notes:
        print(f"Warning: {note}", file=sys.stderr)
    answer = {"event": estimate.subject, "mean": estimate.mean, "interval": estimate.interval()}
    answer["warnings"] = [*notes, *estimate.warnings]
    print(json.dumps(answer) if as_json else repr(estimate))
