"""The commands for clusters: `slurm`, `cancel`, and the hidden commands that jobs run."""

import json
import os
import shlex
import signal
import sys
import traceback
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import redouble
from redouble.orchestrator.cli.arguments import CampaignPath, drop_unset
from redouble.orchestrator.errors import parse_config

# Saved scripts and queued jobs contain these commands' names and arguments, so keep them stable.
job_commands = Typer()


def slurm(
    file: Annotated[Path, Argument(metavar="FILE.toml", help="A campaign file.")],
    submit: Annotated[bool, Option("--submit", help="Submit the script with sbatch.")] = False,
    output: Annotated[
        Path | None, Option(help="Where the script goes. [default: FILE.sbatch]")
    ] = None,
    directory: Annotated[
        Path | None, Option("--dir", help="The campaign directory. [default: campaigns/NAME]")
    ] = None,
    nodes: Annotated[int | None, Option(help="Nodes to ask for.")] = None,
    time: Annotated[str | None, Option(help="Each job's time limit, such as 12:00:00.")] = None,
    partition: Annotated[str | None, Option(help="The Slurm partition.")] = None,
    account: Annotated[str | None, Option(help="The account to charge.")] = None,
) -> None:
    """Write a Slurm batch script that runs a campaign and requeues itself."""
    from redouble.orchestrator.data.campaign_file import read_campaign_file
    from redouble.orchestrator.dispatch.slurm import script
    from redouble.orchestrator.settings import Slurm

    campaign_file = read_campaign_file(file)
    overrides = drop_unset(nodes=nodes, time=time, partition=partition, account=account)
    settings = parse_config(
        Slurm, campaign_file.slurm.model_dump() | overrides, "the Slurm settings"
    )
    script.validate_job(campaign_file, settings)
    options = {**campaign_file.options, **drop_unset(directory=directory)}
    directory = redouble.Campaign(campaign_file.simulator, **options).directory

    path = output or file.with_suffix(".sbatch")
    script.write_script(path, script.build_script(settings, file, directory))
    if not submit:
        print(f"Wrote {path}. Submit it with:\n  {script.format_submit_command(path)}")
        return
    job_id, reason = script.submit_script(path)
    if reason:
        print(f"The job may wait for long: {reason}.")
    log_name = script.get_log_name(file, job_id)
    print(f"Submitted {path} as job {job_id}; its log is {log_name}. Follow it with:")
    print(f"  redouble status {shlex.quote(str(directory))}")


def cancel(campaign: CampaignPath) -> None:
    """Cancel the jobs that a campaign submitted for its runs, and no others."""
    from redouble.orchestrator.data.campaign_file import find_directory
    from redouble.orchestrator.dispatch.jobs.queue import cancel_jobs, format_job_count
    from redouble.orchestrator.storage.state import CampaignState

    state = CampaignState.read(find_directory(campaign))
    if not state.jobs:
        print("This campaign has no job for any run. End a job of `redouble slurm` with scancel.")
        return
    count_text = format_job_count(cancel_jobs(state.directory, state.jobs.values()))
    print(f"Cancelled {count_text}. Finished runs are kept, and the others can be run again.")


@job_commands.command(hidden=True)
def run_job(directory: Path, job_id: str) -> None:
    """Make the single run of a scheduler's job, as specified in its job directory."""
    from redouble.orchestrator.dispatch.jobs.run import execute_job

    try:
        code = execute_job(directory, job_id)
    except Exception:  # Typer would hide the traceback of an EOFError
        traceback.print_exc()
        code = 1
    sys.stdout.flush()
    os._exit(code)  # a thread that the simulator left running must not hold the nodes


@job_commands.command(hidden=True)
def run_batch_job(
    file: Path,
    directory: Annotated[Path, Option("--dir")],
    limit: Annotated[int, Option(help="The time limit in seconds, if Slurm does not report it.")],
    margin: Annotated[int, Option(help="Seconds before the limit from which no run starts.")],
    max_requeues: Annotated[int, Option()],
    resources: Annotated[str, Option(help="The custom resources of each node, as JSON.")],
) -> None:
    """Run Ray and a campaign inside the Slurm job of a script from `redouble slurm`."""
    from redouble.orchestrator.dispatch.slurm.job import BatchJob

    try:
        sys.exit(BatchJob(file, directory, limit, margin, max_requeues).run(json.loads(resources)))
    except KeyboardInterrupt:  # let Slurm record the signal, which Typer would make an exit code
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)


@job_commands.command(hidden=True)
def run_worker_node(address: str, resources: str, niceness: Annotated[int, Option()]) -> None:
    """Join this node of a Slurm job to the Ray head at an address."""
    from redouble.orchestrator.dispatch.slurm.nodes import serve_worker

    serve_worker(address, json.loads(resources), niceness)
