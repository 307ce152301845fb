"""`redouble check`: one run in the foreground, shown in full, before any campaign starts."""

import shlex
import sys
import tempfile
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

import redouble
from redouble.orchestrator.errors import CampaignError, get_index

if TYPE_CHECKING:
    import numpy as np

    from redouble.simulators.base import Simulator

_CHECK_DIRECTORY = Path("checks")
_MAX_DECK_LINES = 60  # of an input deck; a longer one shows only the lines that were filled in
_MAX_OUTPUT_LINES = 100


def check(
    file: Annotated[
        str, Argument(metavar="FILE.toml", help="A campaign file, or a built-in problem.")
    ],
    tasks: Annotated[
        list[str] | None, Argument(help="The tasks to run. [default: the cheapest]")
    ] = None,
    task: Annotated[list[str] | None, Option(help="The same, as an option.")] = None,
    at: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="An input's value. [default: its median]"),
    ] = None,
) -> None:
    """Try one run and show it, without starting a campaign."""
    from redouble.orchestrator.data.campaign_file import load_problem

    with warnings.catch_warnings(record=True) as caught:
        problem = load_problem(file)
    simulator = problem.simulator
    redouble.Campaign(simulator, **problem.options)  # validates the settings, and writes nothing
    costs = simulator.costs or (0,)
    cheapest = simulator.tasks[costs.index(min(costs))]
    selected = dict.fromkeys([*(tasks or ()), *(task or ())] or [cheapest])
    for name in selected:
        get_index("task", name, simulator.tasks)
    if simulator.external:
        print(f"{file} is valid. Its runs are made elsewhere, so there is none to try.")
        print(_describe_first_batch(simulator, problem.options, {}))
        print(f"Get that batch with: redouble ask {shlex.quote(file)}")
        return
    simulator.check()
    point, seconds = _build_point(simulator, at or []), {}
    for name in selected:
        duration = _run_task(simulator, name, point, problem.options, Path(file).stem)
        if duration is not None:
            seconds[name] = duration
        print()
    sys.stdout.flush()
    for warning in caught:  # printed last, so that a long input deck does not hide them
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
    if len(seconds) < len(selected):
        print("Fix the errors above, and check again. No campaign was started.")
        raise Exit(1)
    print(_describe_first_batch(simulator, problem.options, seconds))
    print("No campaign was started, so the file can still change freely.")
    print(f"If the values above are right, start it with: redouble run {shlex.quote(file)}")


def _build_point(simulator: Simulator, assignments: list[str]) -> np.ndarray:
    inputs, recorded = simulator.inputs, simulator.recorded_design()
    point = inputs.from_unit(recorded.shifts[0]) if recorded else inputs.find_typical_point()
    for assignment in assignments:
        name, equals, value = map(str.strip, assignment.partition("="))
        if not equals:
            raise CampaignError(f"--at takes NAME=VALUE, not {assignment!r}.")
        point[get_index("input", name, inputs.names)] = inputs.encode(name, [value])[0]
    return point


def _run_task(
    simulator: Simulator, task: str, point: np.ndarray, options: Mapping[str, Any], stem: str
) -> float | None:
    """Make and show one run. Return its duration in seconds, or None if an output is missing."""
    import numpy as np

    from redouble.orchestrator.dispatch.evaluator import describe_error
    from redouble.orchestrator.display.text import format_duration
    from redouble.simulators.base import RunContext, default_to_fork
    from redouble.simulators.executable.program import ProgramSimulator, make_file_label

    print(f"One run of task {task!r}, at")
    for name, value in simulator.inputs.values_at(point).items():
        rounded = float(f"{value:.12g}") if isinstance(value, float) else value
        print(simulator.units.format_value(name, f"  {name} = {rounded}"))
    sentinels = tuple(options.get("failure_values", ()))
    context = RunContext(np.array([0]), options.get("seed") or 0, None, failure_values=sentinels)
    program, run = simulator if isinstance(simulator, ProgramSimulator) else None, None
    if program:
        directory = _create_run_directory(f"{stem}-{make_file_label(task)}-")
        run = program.prepare_run(point, task, 0, context, directory=directory)
        _print_lines(program.preview_run(run, _MAX_DECK_LINES))
        print(f"\nRunning in {run.directory}", flush=True)
    start_time = time.perf_counter()
    try:
        if program and run:
            row = program.complete_run(run, context)
        else:
            with default_to_fork():
                row = simulator.run(point[None], task, context)[0]
    except (Exception, SystemExit) as error:
        duration = format_duration(time.perf_counter() - start_time)
        print(f"The run failed after {duration}: {describe_error(error)}")
        return None
    seconds = time.perf_counter() - start_time
    origins = program.locate_outputs(run) if program and run else {}
    print(f"The run took {format_duration(seconds)}, and gave")
    _print_lines(_format_outputs(simulator, row, origins))
    if np.isfinite(row).all() and not np.isin(row, sentinels).any():
        return seconds
    causes = run.errors if run else context.missing.values()
    print("\n".join(causes) or "An output is NaN, masked, infinite or one of failure_values.")
    return None


def _create_run_directory(prefix: str) -> Path:
    try:
        _CHECK_DIRECTORY.mkdir(exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=prefix, dir=_CHECK_DIRECTORY)).absolute()
    except OSError:
        return Path(tempfile.mkdtemp(prefix=prefix))


def _format_outputs(
    simulator: Simulator, row: np.ndarray, origins: Mapping[str, list[str]]
) -> list[str]:
    names = simulator.outputs or [f"y{k}" if len(row) > 1 else "y" for k in range(len(row))]
    curves = {curve.entries[0]: curve for curve in simulator.curves.values()}
    lines, k = list[str](), 0
    while k < len(row) and len(lines) < _MAX_OUTPUT_LINES:
        name, end = names[k], k + 1
        text = simulator.units.format_value(name, f"{name} = {row[k]:.10g}")
        if curve := curves.get(name):
            name, end = curve.name, k + len(curve)
            last = simulator.units.format_value(name, f"{names[end - 1]} = {row[end - 1]:.10g}")
            text = f"{name}: {len(curve):,} values, from {text} to {last}"
        lines += [f"  {text}", *(f"      from {origin}" for origin in origins.get(name, ()))]
        k = end
    return lines + [f"  and {len(row) - k:,} more"] * (k < len(row))


def _print_lines(lines: list[str]) -> None:
    """Print a program's text without its terminal control characters."""
    for line in lines:
        print("".join(char if char.isprintable() else " " for char in line.expandtabs(4)[:300]))


def _describe_first_batch(
    simulator: Simulator, options: Mapping[str, Any], seconds: Mapping[str, float]
) -> str:
    from redouble.orchestrator.display.text import format_duration
    from redouble.orchestrator.planning.planner import resolve_initial_sizes

    tasks, costs = simulator.tasks, simulator.costs
    counts = resolve_initial_sizes(
        options.get("initial_samples"), tasks, options.get("workers") or 1
    )
    sizes = dict(zip(tasks, counts, strict=True))
    task_costs = dict(zip(tasks, costs, strict=True)) if costs else {}
    text = f"The first batch would have {sum(counts)} runs"
    if len(tasks) > 1:
        text += f" ({', '.join(f'{n} of {task!r}' for task, n in sizes.items())})"
    if costs:
        text += f", and cost {sum(n * task_costs[task] for task, n in sizes.items()):.6g}"
    text += ", or less to fit the budget." if options.get("budget") else "."
    if not seconds:
        return text
    untimed, caveat = [task for task in tasks if task not in seconds], ""
    if untimed and costs:
        costliest = max(seconds, key=task_costs.__getitem__)
        rate = seconds[costliest] / task_costs[costliest]
        seconds = {task: seconds.get(task, rate * task_costs[task]) for task in tasks}
        caveat = ", if time is in proportion to cost"
    elif untimed:
        caveat = f", without {', '.join(untimed)}; name a task to time it"
    total = sum(n * seconds.get(task, 0) for task, n in sizes.items())
    return f"{text} That is about {format_duration(total)} of simulator time{caveat}."
