"""The command, templates, scripts and programs of an executable, as parts of its fingerprint."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

from redouble.simulators.executable.secrets import is_credential
from redouble.simulators.executable.templates import RunFiles, Value, fill_text
from redouble.simulators.introspection import files
from redouble.simulators.introspection.parts import Fingerprint, FingerprintPart, compute_digest
from redouble.simulators.introspection.syntax import PER_PROCESS_VARIABLE


def describe_run_files(run_files: RunFiles) -> Fingerprint:
    """Return the parts for the templates, and for the files that are copied to each run."""
    parts = {}
    for name, text in run_files.templates.items():
        digest = files.hash_text(name, text.encode())
        parts[f"template {name}"] = FingerprintPart("code", f"the template {name}", (digest,))
    for name, content in run_files.copies.items():
        if not re.search(r"(^|/)(__pycache__|\.git)/|~$|\.swp$", name):
            digest = files.hash_text(name, content)
            parts[f"copy {name}"] = FingerprintPart("code", f"the file {name}", (digest,))
    parts["files"] = FingerprintPart("code", "the list of files", (compute_digest(sorted(parts)),))
    return parts


def describe_command(
    steps: Sequence[Sequence[str]], environment: Mapping[str, str], stdin: str | None, base: Path
) -> Fingerprint:
    """Return the parts for the command and its environment, without the location of any file."""
    directories = [base, *(script.parent for script in filter(None, [files.get_main_file()]))]

    def normalise_word(word: str, *, is_program: bool = False) -> str:
        word = word.replace("{{base}}", str(base))
        if is_program and files.is_interpreter(Path(word)):
            return re.sub(r"[\d.]+t?$", "", Path(word).name)
        is_script = word.lower().endswith(files.SCRIPT_SUFFIXES) and " " not in word
        if (is_program or is_script) and (os.path.isabs(word) or os.path.isfile(base / word)):
            return Path(word).name  # its content has a part of its own
        return files.normalise_paths(word, directories)

    words = [
        [normalise_word(word, is_program=not index) for index, word in enumerate(step)]
        for step in steps
    ]
    variables = sorted(
        (name, normalise_word(value))
        for name, value in environment.items()
        if not (is_credential(name) or PER_PROCESS_VARIABLE.fullmatch(name))
    )
    return {
        "command": FingerprintPart("code", "the command", (compute_digest(words, stdin),)),
        "environment": FingerprintPart("code", "the environment", (compute_digest(variables),)),
    }


def find_named_paths(
    steps: Sequence[Sequence[str]],
    environment: Mapping[str, str],
    templates: Iterable[str],
    task_values: Mapping[str, Mapping[str, Value]],
    base: Path,
) -> list[Path]:
    """Return the paths that the command, its environment and its templates name."""
    lines = [line for text in templates for line in text.splitlines() if re.search(r"/\w", line)]
    paths: list[Path] = []
    for task, values in task_values.items():
        placeholders = {"base": str(base), "task": task, **values}
        paths += _find_paths([*steps, lines], environment, placeholders)
    return list(dict.fromkeys(paths))


def describe_files(paths: Iterable[Path]) -> Fingerprint:
    """Return the parts for the scripts, programs and data files in `paths` that exist."""
    parts: Fingerprint = {}
    for index, path in enumerate(paths):
        for name, part in files.describe_file(path).items():
            is_duplicate = parts.get(f"file {name}", part) != part
            parts[f"file {name}" + f" {index}" * is_duplicate] = part
    return parts


def _find_paths(
    steps: Sequence[Sequence[str]], environment: Mapping[str, str], values: Mapping[str, Value]
) -> Iterator[Path]:
    """Yield only absolute paths and modules, since a run starts in an empty directory."""
    arguments = [fill_text(argument, values) for step in steps for argument in step]
    variables = {name: fill_text(text, values) for name, text in environment.items()}
    texts = [*arguments, *(text for name, text in variables.items() if not is_credential(name))]
    # The base directory's own name may hold any character.
    pattern = rf"(?:{re.escape(str(values['base']))})?/[\w./+\-]+"
    for word in (word for text in texts for word in (text, *re.findall(pattern, text))):
        if os.path.isabs(word) and not files.is_system_file(Path(word)):
            yield Path(word)
    search_path = [Path(entry) for entry in variables.get("PYTHONPATH", "").split(":") if entry]
    for option, module in pairwise(arguments):
        if option == "-m":
            yield from files.find_module_files(f"{module}.__main__", search_path)
