"""A simulator that logs its calls and injects faults. It imports little, since actors load it."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from redouble import Simulator
from redouble.simulators.errors import Unavailable

FAULT_VALUES = {"nan": np.nan, "inf": -np.inf, "declared": 1e50}


class Call(NamedTuple):
    task: str
    index: int
    pid: int
    slot: int


class FaultySimulator(Simulator):
    """`faults` maps an index of the last task to the faults of its first attempts, in order.

    A single string applies to every attempt.
    """

    def __init__(self, root, faults=None, *, vectorised=False, **options):
        settings = {"tasks": ["coarse", "fine"], "costs": [1, 10], **options}
        super().__init__(inputs={"a": (0.0, 1.0), "b": (1.0, 2.0)}, **settings)
        self.root = Path(root)
        self.root.mkdir(parents=True, exist_ok=True)
        (self.root / "calls").touch()
        self.faults = faults or {}
        self.vectorised = vectorised

    def evaluate(self, x, task):
        return (x[:, :1] ** 2 + x[:, 1:]) * (1 + self.tasks.index(task))

    def run(self, x, task, context):
        indices = context.indices.tolist()
        with open(self.root / "calls", "a") as log:
            log.write("".join(f"{task} {i} {os.getpid()} {context.slot}\n" for i in indices))
        y = self.evaluate(x, task)
        for row, index in enumerate(indices):
            fault = self.faults.get(index) if task == self.tasks[-1] else None
            if isinstance(fault, list):
                attempt = self.count_attempts()[task, index] - 1
                fault = fault[attempt] if attempt < len(fault) else None
            if fault in FAULT_VALUES:
                y[row] = FAULT_VALUES[fault]
            elif fault:
                getattr(self, f"_inject_{fault}")(index)
        return y

    def read_calls(self):
        lines = (self.root / "calls").read_text().split("\n")[:-1]
        return [Call(task, *map(int, numbers)) for task, *numbers in map(str.split, lines)]

    def count_attempts(self):
        return Counter((call.task, call.index) for call in self.read_calls())

    def count_repeats(self):
        """Return the attempt count by index, for the points that had more than one."""
        return {index: n for (_, index), n in self.count_attempts().items() if n > 1}

    def release(self, index):
        (self.root / f"release-{index}").touch()

    def _inject_wait(self, index):
        while not (self.root / f"release-{index}").exists():
            time.sleep(0.02)

    def _inject_raise(self, index):
        raise ArithmeticError(f"no convergence at {index}")

    def _inject_exit(self, _):
        sys.exit(3)

    def _inject_unavailable(self, _):
        raise Unavailable("the server is down")

    def _inject_segfault(self, _):
        ctypes.string_at(0)

    def _inject_killed(self, _):
        os.kill(os.getpid(), signal.SIGKILL)

    def _inject_hang(self, _):
        child = subprocess.Popen(["sh", "-c", "sleep 600 & echo $!; wait"], stdout=subprocess.PIPE)
        (self.root / "grandchild").write_bytes(child.stdout.readline())
        ctypes.PyDLL(None).sleep(600)  # holds the interpreter's lock, as compiled code may
