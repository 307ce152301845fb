"""Helpers for tests that use a pool directly."""

from pathlib import Path

import numpy as np

from redouble.orchestrator.dispatch.factory import open_pool
from redouble.orchestrator.runs import Request
from redouble.orchestrator.settings import Execution


def open_test_pool(simulator, notify=print, **execution):
    return open_pool(simulator, Execution(**execution), seed=7, directory=Path(), notify=notify)


def create_request(task, stop, start=0, seconds=None):
    indices = np.arange(start, stop)
    return Request(task, indices, np.column_stack([indices / 1024, 1 + indices / 2048]), seconds)


class ResultCollector:
    """Collects the blocks that a pool yields, and asserts that no point arrives twice."""

    def __init__(self, batches=()):
        self.values, self.errors = {}, {}
        for blocks in batches:
            self.add(blocks)

    def __len__(self):
        return len(self.values)

    def add(self, blocks):
        for block in blocks:
            for index, row in zip(block.indices.tolist(), block.outputs, strict=True):
                assert (block.task, index) not in self.values
                self.values[block.task, index] = row
            self.errors |= block.errors

    def check(self, simulator, requests):
        """Assert that every point of `requests` has its expected outputs, or NaN if it failed."""
        assert len(self) == sum(len(request.indices) for request in requests)
        for request in requests:
            expected = simulator.evaluate(request.x, simulator.tasks[request.task])
            for index, row in zip(request.indices.tolist(), expected, strict=True):
                actual = self.values[request.task, index]
                failed = request.task == len(simulator.tasks) - 1 and index in self.errors
                assert np.isnan(actual).all() if failed else np.array_equal(actual, row)
