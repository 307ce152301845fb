"""Shared by all trials: a disk cache of their metrics, and their peak memory."""

import json
import os
import resource
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


def get_trial_path(
    directory: Path | None, name: str, sizes: tuple[int, ...], seed: int
) -> Path | None:
    return directory and directory / "-".join(map(str, (*name.split(), *sizes))) / f"{seed}.json"


def load_or_measure(path: Path | None, measure: Callable[[], list[float]]) -> list[float]:
    """Return the metrics cached at `path`, calling `measure` on a miss or if `path` is None."""
    if path is None:
        return measure()
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial_path = path.with_suffix(f".{os.getpid()}.partial")
        partial_path.write_text(json.dumps(measure()))
        partial_path.replace(path)
    return list(json.loads(path.read_text()))


@contextmanager
def open_study_directory(directory: Path | None) -> Iterator[Path]:
    """Yield `directory`, or if None a temporary one, which never mixes two versions' results."""
    if directory is None:
        with TemporaryDirectory() as temporary:
            yield Path(temporary)
    else:
        directory.mkdir(parents=True, exist_ok=True)
        yield directory


def get_peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's rusage would count the parent's peak as well
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
