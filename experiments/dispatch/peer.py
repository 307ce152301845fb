"""The same batches through libEnsemble, with local communications and no checkpoints."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from multiprocessing import get_context
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

Function = Callable[[np.ndarray], Any]


def run_batch(
    function: Function, x: np.ndarray, *, workers: int, output_count: int, block_size: int = 1
) -> tuple[np.ndarray, float]:
    """Return the (m, output_count) outputs, and the seconds from first start to last end.

    A worker gets `block_size` rows at a time. libEnsemble forks, so it runs in a new process.
    """
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(
            _run_libensemble, function, x, workers, output_count, block_size
        ).result()


def _run_libensemble(
    function: Function, x: np.ndarray, workers: int, output_count: int, block_size: int
) -> tuple[np.ndarray, float]:
    from libensemble.libE import libE

    initial_history = np.zeros(
        len(x), [("x", float, x.shape[1:]), ("sim_id", int), ("sim_started", bool)]
    )
    initial_history["x"], initial_history["sim_id"] = x, np.arange(len(x))
    outputs = [("y", float, (output_count,)), ("start", float), ("end", float)]
    user_specs = {"function": function, "block": block_size}
    with TemporaryDirectory() as directory, chdir(directory):
        history, _, _ = libE(
            {"sim_f": _simulate_rows, "in": ["x"], "out": outputs, "user": user_specs},
            {},
            {"sim_max": len(x)},
            alloc_specs={"alloc_f": _allocate_rows},
            libE_specs={
                "comms": "local",
                "nworkers": workers,
                "disable_log_files": True,
                "disable_resource_manager": True,
            },
            H0=initial_history,
        )
    history = history[: len(x)]
    if not history["sim_ended"].all():
        raise RuntimeError("libEnsemble left points unevaluated")
    return history["y"], history["end"].max() - history["start"].min()


def _simulate_rows(rows: np.ndarray, _info: Any, specs: dict[str, Any]) -> np.ndarray:
    result = np.zeros(len(rows), specs["out"])
    result["start"] = time.monotonic()
    x = rows["x"] if specs["user"]["block"] > 1 else rows["x"][0]
    result["y"] = np.reshape(specs["user"]["function"](x), result["y"].shape)
    result["end"] = time.monotonic()
    return result


def _allocate_rows(
    workers: Any, history: Any, specs: Any, _gen: Any, _alloc_specs: Any, state: Any, info: Any
) -> tuple[Any, ...]:
    """Allocate as libEnsemble does for pregenerated points, but several rows at a time."""
    from libensemble.tools.alloc_support import AllocSupport

    if info["sim_max_given"] or not info["any_idle_workers"]:
        return {}, state
    support, work = AllocSupport(workers, False, state, info), {}
    for worker in support.avail_worker_ids(gen_workers=False):
        start = state.get("next", 0)
        state["next"] = stop = min(start + specs["user"]["block"], len(history))
        if start < stop:
            work[worker] = support.sim_work(worker, history, ["x"], np.arange(start, stop), [])
    return work, state
