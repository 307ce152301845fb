"""Time and memory to open a large campaign in a new process."""

import shutil
import subprocess
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import orjson

from redouble.orchestrator.storage.journal import JOURNAL_FILE

# VmHWM is Linux's peak resident size. Unlike getrusage, it does not count the parent's.
_REOPEN_SCRIPT = """
import re, sys
from redouble import load_result
result = load_result(sys.argv[1])
result.surrogate.mean([[0.5] * 8])
print(len(result.samples), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def measure_reopening(directory: Path) -> tuple[int, float, float]:
    """Return the run count, and the seconds and peak MiB to import, load, predict and tabulate."""
    start = time.monotonic()
    output = subprocess.check_output([sys.executable, "-c", _REOPEN_SCRIPT, directory])
    evaluations, kibibytes = map(int, output.split())
    return evaluations, time.monotonic() - start, kibibytes / 1024


def copy_by_round(directory: Path, copy: Path) -> Iterator[Path]:
    """Yield `copy` after writing each round of the campaign to it, with a journal line per run."""
    shutil.copytree(directory, copy, ignore=shutil.ignore_patterns(JOURNAL_FILE))
    with (
        (directory / JOURNAL_FILE).open("rb") as lines,
        (copy / JOURNAL_FILE).open("wb") as copied_journal,
    ):
        for line in lines:
            record = orjson.loads(line.partition(b" ")[2])
            if record["kind"] != "evaluations":
                copied_journal.write(line)
                if record["kind"] == "round":
                    copied_journal.flush()
                    yield copy
                continue
            columns = {name: record[name] for name in ("indices", "x", "outputs", "seconds")}
            for row in range(len(record["indices"])):
                single_run = {name: column[row : row + 1] for name, column in columns.items()}
                payload = orjson.dumps(record | single_run)
                copied_journal.write(b"%08x %b\n" % (zlib.crc32(payload), payload))
