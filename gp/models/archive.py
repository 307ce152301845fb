"""The file of a saved model: a NumPy archive of a JSON header and plain arrays."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4
from zipfile import BadZipFile, ZipFile
from zlib import error as ZlibError

import numpy as np

from redouble.gp.design import design_from_dict

FORMAT_VERSION = 4

FilePath = str | os.PathLike[str]


def write_archive(
    path: FilePath, model: str, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Replace `path` atomically, so that a crash leaves either the old file or the new one."""
    target = Path(path)
    text = json.dumps({"format_version": FORMAT_VERSION, "model": model, **header})
    temporary = target.with_name(f".{uuid4().hex}.partial")
    try:
        with temporary.open("wb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def read_archive(path: FilePath, model: str) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield the header and the arrays. An error in the block is reported as an invalid file."""
    with open(path, "rb") as file:
        try:
            ZipFile(file).close()
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                if header["format_version"] not in range(1, FORMAT_VERSION + 1):
                    raise ValueError(
                        f"it has format version {header['format_version']}, and this Redouble "
                        f"reads up to version {FORMAT_VERSION}. Upgrade Redouble."
                    )
                if header["model"] != model:
                    raise ValueError(f"it holds a {header['model']}.")
                yield header, arrays
        except (ValueError, KeyError, TypeError, EOFError, BadZipFile, ZlibError) as error:
            raise ValueError(f"Cannot read {path} as a saved {model}: {error}") from None


def describe_distribution(distribution: Any) -> dict[str, Any]:
    """Return the JSON form of a frozen scipy.stats distribution."""
    import scipy.stats

    name = distribution.dist.name
    if type(getattr(scipy.stats, name, None)) is not type(distribution.dist):
        raise ValueError(f"Cannot save the distribution {name!r}: it is not one of scipy.stats.")
    return {
        "name": name,
        "args": [float(value) for value in distribution.args],
        "kwds": {key: float(value) for key, value in distribution.kwds.items()},
    }


def build_distribution(description: Mapping[str, Any]) -> Any:
    import scipy.stats

    family = getattr(scipy.stats, description["name"], None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise ValueError(f"{description['name']!r} is not a continuous scipy.stats distribution.")
    return family(*description["args"], **description["kwds"])


def describe_distributions(distributions: Sequence[Any] | None) -> Any:
    """Describe each distribution. The sequence, and any of its entries, may be None."""
    return distributions and [entry and describe_distribution(entry) for entry in distributions]


def parse_arguments(header: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments that construct the model of a saved `header`."""
    design = header.get("design")
    arguments = {**header["options"], "design": design and design_from_dict(design)}
    arguments |= {key: dict(header[key]) for key in ("integers", "categories") if key in header}
    if descriptions := header.get("distributions"):
        arguments["distributions"] = [entry and build_distribution(entry) for entry in descriptions]
    return arguments
