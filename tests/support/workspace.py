"""A campaign file whose simulator logs its runs, and which a test can block from outside."""

import runpy

import pandas as pd

from redouble import Campaign, load_result

_MODEL = """
import math
import time
from pathlib import Path

HERE = Path(__file__).absolute().parent


def exact(x, task):
    return x[0] ** 2 * x[1] if task == "fine" else 0.9 * x[0] ** 2 * x[1] + math.sin(3 * x[0])


def simulate(x, task):
    if (HERE / "hold").exists():
        if len((HERE / "runs").read_text().split()) >= int((HERE / "hold").read_text()):
            with open(HERE / "held", "a") as file:
                file.write("x")
            while (HERE / "hold").exists():
                time.sleep(0.02)
    time.sleep(0.006)  # long enough to be worth a journal line of its own
    with open(HERE / "runs", "a") as file:
        file.write(f"{task},{float(x[0])!r}\\n")
    return exact(x, task)
"""

_CAMPAIGN = """
[simulator]
kind = "python"
function = "faulty_model.py:simulate"

[inputs]
length = [1, 3]
load = [10, 20]

[tasks]
coarse = { cost = 1 }
fine = { cost = 10 }

[campaign]
directory = "the campaign é"
tolerance = 0
max_rounds = 3

[model]
max_steps = 5
warp = "none"

[tracking]
enabled = false
"""


class Workspace:
    """A directory with beam.toml. It selects the default policy and model, with fixed costs."""

    def __init__(self, root):
        root.mkdir(exist_ok=True)
        self.root = root
        self.file = root / "beam.toml"
        self.directory = root / "the campaign é"
        self.journal = self.directory / "journal.log"
        self.file.write_text(_CAMPAIGN, encoding="utf-8")
        (root / "faulty_model.py").write_text(_MODEL)
        (root / "runs").touch()

    def open_campaign(self, **options):
        return Campaign.open(self.file, **{"workers": 0, "progress": False, **options})

    def complete_by_ask_and_tell(self, **options):
        campaign = self.open_campaign(**options)
        simulate = runpy.run_path(str(self.root / "faulty_model.py"))["simulate"]
        while len(batch := campaign.ask()):
            rows = zip(batch[["length", "load"]].to_numpy(), batch["task"], strict=True)
            campaign.tell(batch.assign(y=[simulate(x, task) for x, task in rows]))

    def block_after(self, runs):
        (self.root / "held").write_text("")
        (self.root / "hold").write_text(str(runs))

    def count_blocked(self):
        """Return how many evaluations have been blocked."""
        return len((self.root / "held").read_text())

    def release(self):
        (self.root / "hold").unlink()

    def read_runs(self):
        """Return every evaluation that the simulator has finished, in order."""
        return (self.root / "runs").read_text().split()

    def read_journalled(self):
        rows = load_result(self.directory).samples[["task", "length"]].to_numpy().tolist()
        return {f"{task},{length!r}" for task, length in rows}

    def assert_equal_to(self, expected):
        result = load_result(self.directory)
        assert result.stop_reason == expected.stop_reason
        untimed = [outcome.samples.drop(columns="seconds") for outcome in (result, expected)]
        pd.testing.assert_frame_equal(*untimed, check_exact=True)
        columns = ["round", "n_coarse", "n_fine", "cost", "error"]
        pd.testing.assert_frame_equal(result.history[columns], expected.history[columns])


def resume_and_verify(workspace, expected):
    """Resume an interrupted campaign, and assert that it repeats no journalled run."""
    journalled, run_count = workspace.read_journalled(), len(workspace.read_runs())
    workspace.open_campaign().run()
    assert not journalled & set(workspace.read_runs()[run_count:])
    workspace.assert_equal_to(expected)
