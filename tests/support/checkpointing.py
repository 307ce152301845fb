"""A campaign file of one run, whose solver answers a signal with a checkpoint and exit code 0."""

from redouble.orchestrator.storage.state import CampaignState

CHECKPOINT = 7
CONVERGED = 20

_SOLVER = f"""
trap '{{on_signal}}' TERM USR1
echo $$ >> "$1/starts"
until test -e "$1/gate"; do sleep 0.1; done
echo {CONVERGED}
"""

_FILE = """
[simulator]
kind = "executable"
command = ["sh", "-c", '{launcher} sh "$0/solver.sh" "$0" 2> errors', "{{{{base}}}}", "{{{{a}}}}"]
outputs = ["value"]

[inputs]
a = [0.0, 1.0]

[campaign]
directory = "campaign"
initial_samples = 1
max_rounds = 1

[model]
kind = "paper"

[tracking]
enabled = false

[tasks.only]
cost = 1
"""


class CheckpointingCampaign:
    """The stderr of srun is redirected, so only the scheduler can report an interruption."""

    def __init__(self, root, extra_toml, *, launcher="srun --ntasks=1", checkpoints=True):
        self.root = root
        self.file = root / "study.toml"
        self.directory = root / "campaign"
        self.file.write_text(_FILE.format(launcher=launcher) + extra_toml)
        on_signal = f"echo {CHECKPOINT}; exit 0" if checkpoints else "exit 143"
        (root / "solver.sh").write_text(_SOLVER.format(on_signal=on_signal))
        (root / "starts").touch()

    def read_pids(self):
        """Return the process id of each solver that has started."""
        return list(map(int, (self.root / "starts").read_text().split()))

    def open_gate(self):
        (self.root / "gate").touch()

    def read_errors(self):
        return list(CampaignState.read(self.directory).samples[0].errors.values())
