"""A campaign file whose simulator logs its calls, and blocks at one point until a gate opens."""

from pathlib import Path
from typing import NamedTuple

from redouble.orchestrator.storage.manifest import has_manifest
from redouble.orchestrator.storage.state import CampaignState

_MODEL = """
import os, time
from pathlib import Path

HERE = Path(__file__).parent

def simulate(x, task):
    with open(HERE / "calls", "a") as log:
        log.write(f"{float(x[0])!r} {os.getpid()} {os.environ.get('SLURMD_NODENAME')}\\n")
    while x[0] < 1 / 16 and not (HERE / "gate").exists():  # one of the first 16 points
        time.sleep(0.02)
    time.sleep(SECONDS)
    return x[0] ** 2
"""

_FILE = """
[simulator]
kind = "python"
function = "gated_model.py:simulate"

[inputs]
a = [0.0, 1.0]

[tasks.only]
cost = 1

[campaign]
directory = "campaign"
initial_samples = 16
tolerance = 0
max_rounds = 2

[model]
kind = "paper"

[tracking]
enabled = false
"""


class GatedCall(NamedTuple):
    point: float
    pid: int
    slurm_node: str


class GatedCampaign:
    def __init__(self, root, *, seconds=0.0, tables=""):
        self.root = Path(root)
        self.root.mkdir(parents=True, exist_ok=True)
        self.file = self.root / "study.toml"
        self.directory = self.root / "campaign"
        self.file.write_text(_FILE + tables)
        (self.root / "gated_model.py").write_text(_MODEL.replace("SECONDS", str(seconds)))
        (self.root / "calls").touch()

    def open_gate(self):
        (self.root / "gate").touch()

    def is_blocked(self):
        """Return whether the 15 other points of the first batch are in the journal."""
        if len(self.read_calls()) < 16 or not has_manifest(self.directory):
            return False
        return CampaignState.read(self.directory).pending_counts == (1,)

    def read_calls(self):
        lines = (self.root / "calls").read_text().splitlines()
        return [GatedCall(float(x), int(pid), node) for x, pid, node in map(str.split, lines)]

    def count_repeats(self):
        return len(self.read_calls()) - len({call.point for call in self.read_calls()})
