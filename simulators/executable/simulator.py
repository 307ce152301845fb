"""Runs any external program as a simulator."""

import json
import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from redouble.simulators.base import MAX_SEED, Resources, Tasks, parse_task_settings
from redouble.simulators.errors import EvaluationError, SetupError
from redouble.simulators.executable.archive import OutputArchive, get_archive_path, write_archive
from redouble.simulators.executable.calculix import describe_truncation, list_deck_fields
from redouble.simulators.executable.dependencies import (
    describe_command,
    describe_files,
    describe_run_files,
    find_named_paths,
)
from redouble.simulators.executable.process import (
    find_program,
    quote_log_tail,
    require_program,
    run_program,
)
from redouble.simulators.executable.program import ProgramRun, ProgramSimulator
from redouble.simulators.executable.reading import OutputSource, ParsedOutput, read_output
from redouble.simulators.executable.secrets import find_secrets, redact_file
from redouble.simulators.executable.templates import (
    RUN_PLACEHOLDERS,
    FileList,
    RunFiles,
    Value,
    check_format,
    fill_text,
    find_placeholders,
    list_samples,
    validate_file_name,
)
from redouble.simulators.inputs import Inputs, validate_names
from redouble.simulators.introspection.files import SCRIPT_SUFFIXES
from redouble.simulators.introspection.parts import Fingerprint

Command = Sequence[str | os.PathLike[str]]

_STDOUT = "stdout.log"


class ExecutableSimulator(ProgramSimulator):
    """Runs `command` once per point, in a new directory, and reads the outputs back.

    In the command, the templates, the environment and an output's file, `{{name}}` or
    `{{name:.6e}}` stands for an input, a task's value, or one of task, index, seed, cpus, ranks,
    nodes and base.

    Args:
        command: The program and its arguments, or a list of such steps to run in turn.
        inputs: An `Inputs`, or the map from names to ranges and distributions that it takes.
        outputs: A map from each name to where it is, as `{"file": "out.csv", "column": "lift"}`,
            or names for the columns of the last row of numbers on stdout.
        tasks: Names, cheapest first, or a map from each name to the values of its placeholders.
        costs: The cost of one run of each task, in any unit. By default, its measured seconds.
        resources: What one run needs, for all tasks or by task.
        templates: Files to fill in, or a map from each name in the run's directory to its source.
        files: Files and directories to copy unchanged, in the same two forms.
        stdin: A template or file to feed to the program.
        environment: Variables to add.
        exit_codes: The codes that mean success.
        timeout: The maximum seconds for one run, over all its steps.
        keep_runs: Whether a successful run keeps its whole directory.
        keep_output_files: The maximum compressed bytes that a campaign keeps of each run's stdout
            and of the files that its outputs were read from.
        scratch: The parent of the runs' directories. By default, they are in the campaign's.
        base: Where relative paths start. By default, the current directory.
        name: The default name of its campaigns. By default, the last program's.
        units: Labels for inputs, outputs and curves' coordinates, by name, as for `Simulator`.

    Example:
        >>> simulator = ExecutableSimulator(
        ...     ["echo", "drag = {{speed:.4f}} N"],
        ...     inputs={"speed": (1, 30)},
        ...     outputs={"drag": {"regex": "drag = (.*) N"}},
        ... )
        >>> simulator.evaluate([[12.5]], "default").tolist()
        [[12.5]]
    """

    def __init__(
        self,
        command: Command | Sequence[Command],
        *,
        inputs: Inputs | Mapping[str, Any],
        outputs: Sequence[str] | Mapping[str, Mapping[str, Any]],
        tasks: Tasks = ("default",),
        costs: Sequence[float] | Mapping[str, float] | None = None,
        resources: Resources | Mapping[str, Resources] | None = None,
        templates: FileList = (),
        files: FileList = (),
        stdin: str | None = None,
        environment: Mapping[str, str] | None = None,
        exit_codes: Sequence[int] = (0,),
        timeout: float | None = None,
        keep_runs: bool = False,
        keep_output_files: int = 2**20,
        scratch: str | os.PathLike[str] | None = None,
        base: str | os.PathLike[str] | None = None,
        name: str | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        steps = _parse_steps(command)
        if not isinstance(keep_output_files, int) or keep_output_files < 0:
            raise SetupError(f"keep_output_files is a number of bytes, not {keep_output_files!r}.")
        self._values = parse_task_settings(tasks)
        self._sources = _parse_sources(outputs)
        self._grids = {key: source.build_curve(key) for key, source in self._sources.items()}
        super().__init__(
            inputs=inputs,
            tasks=tuple(self._values),
            costs=costs,
            outputs=[
                output if source.is_interpolated_scalar else self._grids[output] or output
                for output, source in self._sources.items()
            ],
            resources=resources,
            name=name or Path(steps[-1][0]).stem,
            units=units,
            timeout=timeout,
            keep_runs=keep_runs,
            scratch=scratch,
            base=base,
        )
        self._files = RunFiles(self._base, templates=templates, copies=files)
        self._steps = [self._resolve_paths(step, is_first=step is steps[0]) for step in steps]
        self._kept_bytes = keep_output_files
        self._stdin = stdin
        self.program_environment = {"OMP_NUM_THREADS": "{{cpus}}", **(environment or {})}
        self._exit_codes = tuple(exit_codes)
        self._check_files()
        self._check_placeholders()
        self._deck_fields = list_deck_fields(self._steps, self._files)
        self._check_deck_fields()
        self._files.check_copied_files(self.inputs.names)

    def check(self) -> None:
        search_path = fill_text(self.program_environment.get("PATH", ""), {"base": str(self._base)})
        for task, values in self._values.items():
            for step in self._steps:
                program = fill_text(step[0], {"base": str(self._base), "task": task, **values})
                if not (program.startswith("./") or program in self._files or "{{" in program):
                    require_program(program, search_path or None)
        super().check()

    def identity(self) -> dict[str, Any]:
        return {"kind": "executable", "values": self._values}

    def get_fingerprint_roots(self) -> dict[str, Any]:
        command = describe_command(self._steps, self.program_environment, self._stdin, self._base)
        return command | describe_run_files(self._files) | self._describe_programs()

    def _describe_programs(self) -> Fingerprint:
        return describe_files(self._named_paths)

    @cached_property
    def _named_paths(self) -> list[Path]:
        templates, environment = self._files.templates.values(), self.program_environment
        return find_named_paths(self._steps, environment, templates, self._values, self._base)

    def describe_output_parsing(self) -> dict[str, Any]:
        return {
            output: source.model_dump(exclude_defaults=True, exclude={"at", "size"})
            for output, source in self._sources.items()
        }

    def read_again(
        self, directory: str | os.PathLike[str], task: str, index: int
    ) -> tuple[np.ndarray, list[str]]:
        """Read this simulator's outputs from the files that a campaign kept of one of its runs.

        Args:
            directory: That campaign's directory.
            task: The run's task, as that campaign named it.
            index: The run's index.

        Returns:
            The (outputs,) row, with NaN for what is not found, and the reason for each such
            output. Raises EvaluationError if nothing was kept of the run.
        """
        archive, errors = OutputArchive(get_archive_path(Path(directory), task, index)), list[str]()
        results = self._read_outputs(archive.read_text, archive.values, errors)
        return np.concatenate([parsed.values for parsed in results.values()]), errors

    def preview_run(self, run: ProgramRun, max_lines: int) -> list[str]:
        values, preview = self._get_run_values(run), []
        for name, template in self._files.templates.items():
            lines = template.removesuffix("\n").split("\n")
            selected = [
                f"{number:6}  {filled}"
                for number, line in enumerate(lines, start=1)
                if (filled := fill_text(line, values)) != line or len(lines) <= max_lines
            ][:max_lines]
            is_partial = len(selected) < len(lines)
            suffix = f" ({len(selected)} of its {len(lines):,} lines)" if is_partial else ""
            preview += ["", f"{name}, filled in{suffix}:", *selected]
        steps = (shlex.join(fill_text(word, values) for word in step) for step in self._steps)
        return [*preview, "", *(f"$ {step}" for step in steps)]

    def locate_outputs(self, run: ProgramRun) -> dict[str, list[str]]:
        values = self._get_run_values(run)
        read_file = cache(lambda name: read_output(run.directory / name))
        locations = {}
        for output, parsed in self._read_outputs(read_file, values, []).items():
            source = self._sources[output]
            file = fill_text(source.file or _STDOUT, values)
            lines = read_file(file).split("\n") if parsed.lines else []
            locations[output] = [f"{file}, line {n}: {lines[n - 1].strip()}" for n in parsed.lines]
            if source.json_path and not np.isnan(parsed.values).all():
                locations[output] = [f"{file}, at {source.json_path}"]
        return locations

    def _get_run_values(self, run: ProgramRun) -> dict[str, Value]:
        values = self._get_task_values(run.task) | {"index": run.index, "seed": run.seed}
        return {**values, **self._values[run.task], **run.inputs}

    def _get_task_values(self, task: str) -> dict[str, Value]:
        """Return the placeholder values of `task`, with the longest seed for checking formats."""
        resources = self.resources.get(task, Resources())
        cpus, base = self._count_cpus(task), str(self._base)
        values: list[Value] = [task, 1, MAX_SEED, cpus, resources.ranks, resources.nodes, base]
        return dict(zip(RUN_PLACEHOLDERS, values, strict=True)) | self._values[task]

    def _execute(self, run: ProgramRun) -> np.ndarray:
        values = self._get_run_values(run)
        for field, template in self._deck_fields:
            if message := describe_truncation(field, template, [values]):
                raise EvaluationError(message)
        self._files.write(run.directory, values)
        variables = self.program_environment
        secrets = find_secrets(variables)
        environment = {name: fill_text(text, values) for name, text in variables.items()}
        for number, step in enumerate(self._steps, start=1):
            run_program(
                [fill_text(argument, values) for argument in step],
                run.directory,
                environment=environment,
                timeout=run.remaining_seconds,
                exit_codes=self._exit_codes,
                exit_code_advice=" If that code means success, add it to exit_codes.",
                stdin=self._stdin,
                secrets=secrets,
                log_prefix=f"step{number}-" if number < len(self._steps) else "",
            )
        results = self._read_outputs(
            lambda name: read_output(run.directory / name), values, run.errors
        )
        names = [fill_text(source.file or _STDOUT, values) for source in self._sources.values()]
        for path in {*run.directory.glob("*stdout.log"), *(run.directory / name for name in names)}:
            redact_file(path, secrets)  # after parsing: a secret could match part of an output
        if run.campaign_directory is not None and self._kept_bytes:
            path = get_archive_path(run.campaign_directory, run.task, run.index)
            write_archive(path, run.directory, [*names, _STDOUT], values, self._kept_bytes)
        if run.errors:
            run.errors[0] += quote_log_tail(run.directory / "stderr.log")
        return np.concatenate([parsed.values for parsed in results.values()])

    def _read_outputs(
        self, read_file: Callable[[str], str], values: Mapping[str, Value], errors: list[str]
    ) -> dict[str, ParsedOutput]:
        """Parse each output, with NaN where it is missing, and append the reasons to `errors`."""
        read_file, results = cache(read_file), {}
        for output, source in self._sources.items():
            grid = self._grids[output]
            try:
                parsed = source.extract(read_file(fill_text(source.file or _STDOUT, values)), grid)
            except ValueError as error:
                stdout = "stdout" if len(self._steps) == 1 else "the last step's stdout"
                message = f"No {output!r} in {source.file or stdout}: {error}."
                parsed = ParsedOutput(np.full(len(grid) if grid else 1, np.nan), error=message)
            results[output] = parsed
            errors.extend([parsed.error] if parsed.error else [])
        return results

    def _resolve_paths(self, command: list[str], *, is_first: bool) -> list[str]:
        """Resolve the program and its scripts against `base`, since a run has its own directory."""
        program, *arguments = command
        is_built_earlier = not is_first and not (self._base / program).exists()
        if program in self._files:
            program = os.path.join(".", os.path.normpath(program))
        elif not program.startswith("{{") and not (is_built_earlier and program.startswith("./")):
            program = find_program(program, self._base)
        for index, argument in enumerate(arguments):
            is_script = argument.lower().endswith(SCRIPT_SUFFIXES) and argument not in self._files
            if is_script and os.path.isfile(self._base / argument):
                arguments[index] = str(self._base / argument)
        return [program, *arguments]

    def _check_files(self) -> None:
        if self._stdin is not None and self._stdin not in self._files:
            raise SetupError(f"stdin names {self._stdin!r}, which is not a template or a file.")
        for output, source in self._sources.items():
            if source.file is not None and validate_file_name(source.file) in self._files:
                raise SetupError(
                    f"The output {output!r} is read from {source.file}, which is also put in "
                    "each run's directory beforehand. A run that wrote nothing would seem to work."
                )

    def _check_deck_fields(self) -> None:
        for fixed in map(self._get_task_values, self._values):
            for field, template in self._deck_fields:
                cases = (
                    fixed | {name: value}
                    for name, _ in find_placeholders(field, (*self.inputs.names, *fixed), template)
                    for value in list_samples(name, self.inputs, fixed)
                )
                if message := describe_truncation(field, template, cases):
                    raise SetupError(message)

    def _check_placeholders(self) -> None:
        texts = [
            *(("the command", argument) for step in self._steps for argument in step),
            *(("the environment", text) for text in self.program_environment.values()),
            *((f"the template {name}", text) for name, text in self._files.templates.items()),
            *(("an output's file", source.file or "") for source in self._sources.values()),
        ]
        checked_cases = set()
        for task, values in self._values.items():
            for key, value in values.items():
                if key in self.inputs.names:
                    raise SetupError(f"{key!r} is both an input and a value of task {task!r}.")
                if not isinstance(value, Value):
                    raise SetupError(
                        f"The value {key!r} of task {task!r} must be a number or text, "
                        f"not {json.dumps(value)}."
                    )
            fixed = self._get_task_values(task)
            used_names: set[str] = set()
            for context, text in texts:
                names = (*self.inputs.names, *fixed)
                for placeholder in find_placeholders(text, names, f"{context}, for task {task!r}"):
                    used_names.add(name := placeholder.name)
                    case = (context, placeholder, name in self.inputs.names or fixed[name])
                    if placeholder.format and case not in checked_cases:
                        checked_cases.add(case)
                        samples = list_samples(name, self.inputs, fixed)
                        is_template = context.startswith("the template")
                        check_format(placeholder, samples, self.inputs, context, is_template)
            self.takes_run_seed |= "seed" in used_names - {*self.inputs.names, *values}
            for name in (*self.inputs.names, *values):
                if name not in used_names:
                    raise SetupError(
                        f"{name!r} never reaches the program. Write {{{{{name}}}}} in the command "
                        "or in a template."
                    )


def _parse_steps(command: Any) -> list[list[str]]:
    is_list = isinstance(command, Sequence) and not isinstance(command, str) and command
    steps = command if is_list and isinstance(command[0], list | tuple) else [command]
    for step in steps:
        is_list = isinstance(step, Sequence) and not isinstance(step, str) and step
        if not is_list or not all(isinstance(word, str | os.PathLike) for word in step):
            raise SetupError(
                'The command must be a list of arguments, like ["./solver", "input.txt"], because '
                'no shell is there to split it; or a list of steps, like [["./mesh"], ["./solve"]].'
            )
    return [list(map(os.fspath, step)) for step in steps]


def _parse_sources(outputs: Sequence[str] | Mapping[str, Any]) -> dict[str, OutputSource]:
    if isinstance(outputs, Mapping):
        return {key: OutputSource.from_table(outputs[key], f"output {key!r}") for key in outputs}
    names = validate_names("output", outputs)
    return {name: OutputSource(column=column) for column, name in enumerate(names, start=1)}
