"""Shared by the worked studies: their options, working directory and CLI calls."""

import argparse
import shlex
import shutil
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

from redouble.orchestrator.cli import main as command_line

QUICK_FLAGS = "--workers 0 --no-tracking"  # without Ray and MLflow


def build_parser(study: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"python -m experiments.studies.{study}", description=description
    )
    parser.add_argument(
        "--dir", type=Path, default=Path("results", study), help="default: %(default)s"
    )
    parser.add_argument("--small", action="store_true", help="a quick and rough version")
    return parser


@contextmanager
def enter_study_directory(directory: Path, study: str) -> Iterator[None]:
    """Change to `directory`, and copy the study's input files there unless they exist."""
    directory.mkdir(parents=True, exist_ok=True)
    for path in (Path(__file__).parent / study).glob("*.*"):
        if not path.name.startswith("__") and not (directory / path.name).exists():
            shutil.copy(path, directory)
    with chdir(directory):
        yield
    print(f"\nThe study's files and pictures are in {directory}")


def run_redouble(arguments: str) -> None:
    """Print and run `redouble ARGUMENTS`. A failure ends the study."""
    print(f"\n$ redouble {arguments.strip()}", flush=True)
    try:
        command_line(shlex.split(arguments))
    except SystemExit as exit_request:
        if exit_request.code:
            raise
