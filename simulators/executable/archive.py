"""Archives the files that a run's outputs were read from, so that they can be read again."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from redouble.simulators.errors import EvaluationError
from redouble.simulators.executable.program import make_file_label
from redouble.simulators.text import decode_text

ARCHIVE_DIRECTORY = "output-files"
_VALUES_FILE = ".placeholders.json"
_MAX_COMPRESSION_RATIO = 50  # a file that would need a higher ratio is skipped unread


def get_archive_path(directory: Path, task: str, index: int) -> Path:
    """Return a run's archive path. The checksum distinguishes tasks that have equal labels."""
    label = f"{make_file_label(task)}-{zlib.crc32(task.encode()):08x}"
    return directory / ARCHIVE_DIRECTORY / label / f"{index}.zip"


def write_archive(
    path: Path, directory: Path, names: Iterable[str], values: Mapping[str, Any], max_bytes: int
) -> None:
    """Archive the files `names` of `directory` that fit in `max_bytes` compressed bytes, in order.

    OSError is suppressed, since a full disk must not fail the run.
    """
    content, temporary = io.BytesIO(), path.with_name(f".{uuid4().hex}")
    with suppress(OSError):
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(_VALUES_FILE, json.dumps(values))
            for name in dict.fromkeys(map(os.path.normpath, names)):
                capacity, source = max_bytes - content.tell(), directory / name
                if source.is_file() and source.stat().st_size <= _MAX_COMPRESSION_RATIO * capacity:
                    data = source.read_bytes()
                    if len(data) <= capacity or len(zlib.compress(data)) <= capacity:
                        archive.writestr(name, data)
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(content.getvalue())
        temporary.replace(path)
    with suppress(OSError):
        temporary.unlink()


class OutputArchive:
    """Reads one run's archive. `values` maps the run's placeholders to their values."""

    def __init__(self, path: Path) -> None:
        try:
            self._archive = zipfile.ZipFile(io.BytesIO(path.read_bytes()))
            self.values = json.loads(self._archive.read(_VALUES_FILE))
        except FileNotFoundError:
            raise EvaluationError(f"The run's files were not kept: there is no {path}.") from None
        except (OSError, KeyError, ValueError, zipfile.BadZipFile, zlib.error) as error:
            raise EvaluationError(f"Cannot read {path}: {error}.") from None

    def read_text(self, name: str) -> str:
        """Return the text of the file `name`. Raise ValueError if it is missing or corrupt."""
        try:
            return decode_text(self._archive.read(os.path.normpath(name)))
        except KeyError:
            raise ValueError("that file was not kept") from None
        except (zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"its kept copy is damaged ({error})") from None
