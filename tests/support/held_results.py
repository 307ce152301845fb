"""A campaign of four runs in one driver, each of which a test lets finish or interrupts."""

from redouble.orchestrator.storage.spool import list_unconfirmed_logs, read_unconfirmed_log
from support.checkpointing import CheckpointingCampaign

# Unlike an executable, it has no supervisor process that a signal for the whole job would kill.
_SOLVER_FUNCTION = """
import subprocess
def f(x):
    return float(subprocess.check_output(["sh", "solver.sh", "."]))
"""


class HeldResultsCampaign(CheckpointingCampaign):
    """Slurm is queried after the first run, so the results of the next two are held."""

    def __init__(self, directory, *, poll_interval=600, launcher="exec"):
        execution = f"[execution]\nretries = 0\npoll_interval = {poll_interval}"
        super().__init__(directory, execution, launcher=launcher)
        self.file.write_text(self.file.read_text().replace("samples = 1", "samples = 4"))
        solver = directory / "solver.sh"
        condition = 'test -e "$1/gate" -o -e "$1/gate$$"; do sleep 0.02'
        solver.write_text(solver.read_text().replace('test -e "$1/gate"; do sleep 0.1', condition))

    def use_function(self, source=_SOLVER_FUNCTION):
        """Replace the executable by the function `f` of `source`, which runs in `self.root`."""
        tables = "".join(self.file.read_text().partition("[inputs]")[1:])
        self.file.write_text(f'[simulator]\nkind = "python"\nfunction = "model.py:f"\n{tables}')
        (self.root / "model.py").write_text(source)

    def wait_for_start(self, run_count, wait_until):
        """Let the runs finish one by one, and return the process id of run `run_count`."""
        for count in range(1, run_count + 1):
            wait_until(lambda count=count: len(self.read_pids()) >= count)
            if count < run_count:
                (self.root / f"gate{self.read_pids()[count - 1]}").touch()
        return self.read_pids()[run_count - 1]

    def count_held_results(self):
        logs = list_unconfirmed_logs(self.directory)
        return sum(len(read_unconfirmed_log(path)[0]) for path in logs)

    def list_side_files(self):
        return [*self.directory.glob("unconfirmed-*"), *self.directory.glob("redouble-rescue-*")]
