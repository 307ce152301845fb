"""Mocks of the commands of Slurm, PBS and LSF. A job runs only when a test starts it.

Run as a script, under a command's name, this file is that command. PBS follows the source of
OpenPBS (qstat.c, qdel.c, req_stat.c and svr_jobfunc.c), and LSF follows IBM's command reference
for 10.1. Both have their default settings, unless a test changes them with `configure`.
"""

import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

COMMANDS = (
    *("sbatch", "squeue", "scancel", "scontrol", "srun"),
    *("qsub", "qstat", "qdel", "bsub", "bjobs", "bkill", "lsid"),
)
_ACTIVE_STATES = ("PENDING", "RUNNING", "SUSPENDED")
_PBS_STATES = {"PENDING": "Q", "RUNNING": "R", "SUSPENDED": "S"}
_LSF_STATES = {"PENDING": "PEND", "RUNNING": "RUN", "SUSPENDED": "SSUSP", "COMPLETED": "DONE"}
_DEFAULTS = {
    "cluster": "here",
    "history": False,
    "private": "none",
    "reason": "Priority",
    "clock_offset": 0,  # seconds by which the controller's clock is ahead
    "time_limits": {"short": "00:30:00", "long": "2-00:00:00"},  # the first is the default
}


class MockScheduler:
    def __init__(self, directory):
        self.directory = Path(directory)

    def install(self, monkeypatch):
        self.directory.mkdir()
        for name in COMMANDS:
            (self.directory / name).write_text(
                f"#!{sys.executable} -IS\n{Path(__file__).read_text()}"
            )
            (self.directory / name).chmod(0o755)
        monkeypatch.setenv("PATH", f"{self.directory}:{os.environ['PATH']}")
        return self

    def configure(self, **changes):
        self._write("site.json", self.settings | changes)

    @property
    def settings(self):
        file = self.directory / "site.json"
        return json.loads(file.read_text()) if file.exists() else _DEFAULTS

    def read_jobs(self, state=None):
        jobs = {file.stem: json.loads(file.read_text()) for file in self.directory.glob("*.job")}
        return {
            job_id: jobs[job_id]
            for job_id in sorted(jobs)
            if state in (None, jobs[job_id]["state"])
        }

    def update(self, job_id, **changes):
        self._write(f"{job_id}.job", self.read_jobs().get(job_id, {}) | changes)

    def start(self, job_id):
        """Start the job's shell as a session leader. PBS starts it in the home directory."""
        self.update(job_id, state="RUNNING")
        job = self.read_jobs()[job_id]
        ids = {"SLURM_JOB_ID": job_id, "PBS_JOBID": job_id, "LSB_JOBID": job_id}
        return subprocess.Popen(
            job["command"],
            cwd=self.directory if "." in job_id else job["cwd"],
            env=os.environ | ids,
            start_new_session=True,
            # the test process may ignore it
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )

    def run(self, job_id):
        self.update(job_id, state="FAILED" if self.start(job_id).wait() else "COMPLETED")

    def purge(self, job_id):
        self.update(job_id, purged=True)

    def set_fault(self, command, text=None):
        """Make `command` fail with `text`, or work again if `text` is None.

        With "block", a submission blocks until the fault is cleared. With "lose_reply", the next
        submission queues the job and then times out.
        """
        file = self.directory / f"{command}.fault"
        file.write_text(text) if text else file.unlink()

    def get_calls(self, command):
        """Return the arguments of each call of `command` so far."""
        log = self.directory / f"{command}.calls"
        return list(map(json.loads, log.read_text().splitlines())) if log.exists() else []

    def read_clock(self):
        """Return the controller's time, in Unix seconds."""
        return int(time.time() + self.settings["clock_offset"])

    def handle_command(self, command, arguments):
        """Print the output of `command`, and return its exit code."""
        with (self.directory / f"{command}.calls").open("a") as log:
            print(json.dumps(arguments), file=log)
        self._fault_file = self.directory / f"{command}.fault"
        self._fault = self._fault_file.read_text() if self._fault_file.exists() else None
        if self._fault not in (None, "block", "lose_reply"):
            sys.exit(self._fault)
        self._visible_jobs = {
            job_id: job
            for job_id, job in self.read_jobs().items()
            if not job.get("purged") and job.get("cluster") in (None, self.settings["cluster"])
        }
        return getattr(self, f"_{command}")(arguments)

    def _write(self, name, content):
        (temporary := self.directory / f"{name}.{os.getpid()}").write_text(json.dumps(content))
        temporary.replace(self.directory / name)

    def _enqueue(self, script, prefix, *, suffix="", command=None):
        """Queue `script`, whose directives end at its first command, and return the job id."""
        if self._fault == "block":
            (self.directory / "submitting").touch()
            while self._fault_file.exists():
                time.sleep(0.02)
        job_id = f"{101 + len(self.read_jobs())}{suffix}"
        (copy := self.directory / f"{job_id}.sh").write_bytes(script)
        options = []
        for line in os.fsdecode(script).splitlines():
            if line.startswith(f"{prefix} "):
                options.append(" ".join(shlex.split(line)[1:]))
            elif line.strip() and not line.startswith("#"):
                break
        self.update(
            job_id,
            state="PENDING",
            reason=self.settings["reason"],
            cluster=self.settings["cluster"],
            command=command or ["bash", str(copy)],
            cwd=os.getcwd(),
            options=options,
            variables={k: v for k, v in os.environ.items() if k.startswith(("SBATCH", "BASH_F"))},
        )
        if self._fault == "lose_reply":  # the job is queued, but the reply is lost
            self._fault_file.unlink()
            sys.exit("Socket timed out on send/recv operation")
        return job_id

    def _sbatch(self, arguments):
        job_id = self._enqueue(Path(arguments[-1]).read_bytes(), "#SBATCH")
        cluster = os.environ.get("SLURM_CLUSTERS")
        if "--parsable" in arguments:
            print(f"{job_id};{cluster}" if cluster else job_id)
        else:
            print(f"Submitted batch job {job_id}" + (f" on cluster {cluster}" if cluster else ""))

    def _squeue(self, arguments):
        options = dict(word.partition("=")[::2] for word in arguments)
        if cluster := os.environ.get("SLURM_CLUSTERS"):
            print(f"CLUSTER: {cluster}")
        for job_id, job in self._visible_jobs.items():
            is_hidden = job.get("foreign") and (
                "--me" in options or self.settings["private"] == "jobs"
            )
            # The id of an array or of a heterogeneous job selects all of its members.
            if is_hidden or options.get("--jobs", job_id) not in (job_id, job.get("leader")):
                continue
            if "--Format" in options:
                values = {
                    "JobID": job_id,
                    "State": job["state"],
                    "TimeLeft": job.get("time_left", "59:00"),
                    "PreemptTime": _format_time(job.get("preempted")),
                    "SubmitTime": _format_time(job.get("submitted")),
                    "EndTime": _format_time(job.get("ended")),
                }
                fields = [word.partition(":")[0] for word in options["--Format"].split(",")]
                print("".join(f"{values[field]:40}" for field in fields))
            elif "--format" in options:
                print(job["reason"])
            else:
                print(f"{job_id}|{job['state']}|{job.get('reason')}|{job['cwd']}")

    def _scancel(self, arguments):
        for job_id in self._visible_jobs.keys() & arguments:
            self.update(job_id, state="CANCELLED")

    def _scontrol(self, arguments):
        if "config" in arguments:
            print(f"Configuration data as of {_format_time(self.read_clock())}")
            print(f"ClusterName             = {self.settings['cluster']}")
            print(f"PrivateData             = {self.settings['private']}")
        elif "partition" in arguments:
            for name, limit in self.settings["time_limits"].items():
                print(f"PartitionName={name} AllowGroups=ALL MaxTime={limit} State=UP")
        elif "job" in arguments:
            options = dict(
                option.partition("=")[::2]
                for option in self._visible_jobs[arguments[-1]]["options"]
            )
            partition = options.get("--partition", next(iter(self.settings["time_limits"])))
            print(
                f"JobId={arguments[-1]} QOS={options.get('--qos', 'normal')}",
                f"TimeLimit={options.get('--time', '01:00:00')}",
                f"TimeMin={options.get('--time-min', 'N/A')} Partition={partition}",
                f"OverSubscribe={'NO' if '--exclusive' in options else 'OK'}",
            )

    def _srun(self, arguments):
        options = dict(word.partition("=")[::2] for word in arguments)
        job_id = options.get("--jobid") or os.environ["SLURM_JOB_ID"]
        step = self._visible_jobs[job_id].get("steps", 0)
        self.update(job_id, steps=step + 1)
        command = [word for word in arguments if not word.startswith("--")]
        os.execvpe(command[0], command, os.environ | {"SLURM_STEP_ID": str(step)})

    def _qsub(self, arguments):
        prefix = os.environ.get("PBS_DPREFIX", "#PBS")
        print(self._enqueue(Path(arguments[-1]).read_bytes(), prefix, suffix=".server"))

    def _qstat(self, arguments):
        code = 0
        for job_id in (word for word in arguments if word[0].isdecimal()):
            job = self._visible_jobs.get(job_id)
            has_ended = job and job["state"] not in _ACTIVE_STATES
            if "-x" in arguments and not self.settings["history"]:  # and it still exits with 0
                _print_error("qstat: PBS is not configured to maintain job history")
            elif not job or (has_ended and not self.settings["history"]):
                code = _print_error(f"qstat: Unknown Job Id {job_id}", 153)
            elif has_ended and "-x" not in arguments:
                advice = "use -x or -H to obtain historical job information"
                code = _print_error(f"qstat: {job_id} Job has finished, {advice}", 35)
            else:
                variables = ",".join(f"{k}={v}" for k, v in job["variables"].items())
                fields = {
                    "job_state": _PBS_STATES.get(job["state"], "F"),
                    "Variable_List": variables,
                }
                print(f"Job Id: {job_id}")
                for name, value in (fields | {"comment": job["reason"]}).items():
                    line = f"    {name} = {value}"
                    print(
                        "\n\t".join(line[start : start + 78] for start in range(0, len(line), 78))
                    )
                print()
        return code

    def _qdel(self, arguments):
        return self._cancel_jobs(arguments, "qdel: Unknown Job Id {}", 153)

    def _bsub(self, arguments):
        """A file that is named is a command like any other, and its directives are not read."""
        if arguments:
            job_id = self._enqueue(b"", "#BSUB", command=["sh", "-c", shlex.join(arguments)])
        elif b"#BSUB -nnodes" in (script := sys.stdin.buffer.read()):  # only for IBM's CSM
            return _print_error("bsub: illegal option -- nnodes", 255)
        else:
            job_id = self._enqueue(script, "#BSUB")
        if "BSUB_QUIET" not in os.environ:
            print(f"Job <{job_id}> is submitted to default queue <normal>.")
        return 0

    def _bjobs(self, arguments):
        fields = arguments[arguments.index("-o") + 1].upper().split()
        records = []
        for job_id in filter(str.isdecimal, arguments):
            if job := self._visible_jobs.get(job_id):
                state = _LSF_STATES.get(job["state"], "EXIT")
                values = {"JOBID": job_id, "STAT": state, f"{state}_REASON": job["reason"]}
                records.append({field: values.get(field, "") for field in fields})
            else:
                records.append({"JOBID": job_id, "ERROR": f"Job <{job_id}> is not found"})
        print(json.dumps({"COMMAND": "bjobs", "JOBS": len(records), "RECORDS": records}, indent=2))

    def _bkill(self, arguments):
        return self._cancel_jobs(arguments, "Job <{}>: Job has already finished", 255)

    def _lsid(self, _):
        print(
            f"IBM Spectrum LSF Standard 10.1.0.14\n\nMy cluster name is {self.settings['cluster']}"
        )

    def _cancel_jobs(self, ids, message, exit_code):
        code = 0
        for job_id in ids:
            if self._visible_jobs.get(job_id, {}).get("state") in _ACTIVE_STATES:
                self.update(job_id, state="CANCELLED")
            else:
                code = _print_error(message.format(job_id), exit_code)
        return code


def _format_time(seconds):
    if seconds is None:
        return "N/A"
    time_format = os.environ.get("SLURM_TIME_FORMAT", "%Y-%m-%dT%H:%M:%S")
    return time.strftime(time_format, time.localtime(seconds))


def _print_error(message, code=0):
    print(message, file=sys.stderr)
    return code


if __name__ == "__main__":
    sys.exit(
        MockScheduler(Path(sys.argv[0]).parent).handle_command(Path(sys.argv[0]).name, sys.argv[1:])
    )
