"""`python -m experiments regression`: record the cases' results, or compare with a recording."""

import argparse
import time
import traceback
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from experiments.regression.cases import CASES

_RELATIVE_TOLERANCE = 1e-9

type Arrays = dict[str, np.ndarray]


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments regression", description=__doc__)
    parser.add_argument("action", choices=("record", "compare"))
    parser.add_argument("directory", type=Path, help="holds one .npz file for each case")
    parser.add_argument(
        "--only", nargs="+", choices=CASES, default=list(CASES), metavar="NAME", help="%(choices)s"
    )
    arguments = parser.parse_args(argv)
    process_case = record_case if arguments.action == "record" else compare_case
    failed_names = []
    for name in arguments.only:
        start_time = time.process_time()
        try:
            passed, summary = process_case(name, arguments.directory / f"{name}.npz")
        except Exception as error:
            traceback.print_exc()
            passed, summary = False, f"raised {type(error).__name__}"
        cpu_seconds = time.process_time() - start_time
        status = "ok" if passed else "FAILED"
        print(f"{name:<24}{cpu_seconds:6.1f} CPU s  {status:<8}{summary}", flush=True)
        if not passed:
            failed_names.append(name)
    if failed_names:
        raise SystemExit(f"Failed cases: {' '.join(failed_names)}")


def record_case(name: str, path: Path) -> tuple[bool, str]:
    """Write the case's arrays to `path`, and return True and a summary."""
    arrays = run_case(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(path, allow_pickle=False, **arrays)
    return True, f"{len(arrays)} arrays"


def compare_case(name: str, path: Path) -> tuple[bool, str]:
    """Return whether the case's arrays match those in `path`, and a summary."""
    with np.load(path) as archive:
        expected = dict(archive)
    actual = run_case(name)
    differences = {
        key: compute_difference(actual.get(key), expected.get(key)) for key in expected | actual
    }
    worst_key = max(differences, key=differences.__getitem__)
    mismatch_count = sum(difference > _RELATIVE_TOLERANCE for difference in differences.values())
    return not mismatch_count, (
        f"worst {differences[worst_key]:.1e} at {worst_key}; "
        f"{mismatch_count} of {len(differences)} arrays differ"
    )


def compute_difference(actual: np.ndarray | None, expected: np.ndarray | None) -> float:
    """Return the largest absolute difference over the largest finite magnitude in either array.

    It is infinite if an array is None, or if shapes, strings or non-finite values differ.
    """
    if actual is None or expected is None or actual.shape != expected.shape:
        return np.inf
    if "U" in (actual.dtype.kind, expected.dtype.kind):
        return 0.0 if actual.tolist() == expected.tolist() else np.inf
    is_finite = np.isfinite(actual) & np.isfinite(expected)
    if not np.array_equal(actual[~is_finite], expected[~is_finite], equal_nan=True):
        return np.inf
    values = np.stack([actual[is_finite], expected[is_finite]])
    scale = np.abs(values).max(initial=0)
    return float(np.abs(values[0] - values[1]).max() / scale) if scale else 0.0


def run_case(name: str) -> Arrays:
    with TemporaryDirectory() as directory, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # expected, since the cases have few runs
        return dict(flatten_results(CASES[name](Path(directory))))


def flatten_results(value: Any, key: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield a dotted key and a float or string array for each leaf or column. None becomes NaN."""
    if isinstance(value, Mapping | pd.DataFrame):
        for name, child in value.items():
            yield from flatten_results(child, f"{key}.{name}" if key else name)
        return
    array = np.asarray(value)
    has_strings = any(isinstance(element, str) for element in array.flat)
    yield key, array.astype(str if has_strings else float)
