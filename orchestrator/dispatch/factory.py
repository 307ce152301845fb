"""Opens the pool that a campaign's execution settings select."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from pathlib import Path

from redouble.orchestrator.dispatch.evaluator import Evaluator
from redouble.orchestrator.dispatch.pool import InProcessPool, Pool
from redouble.orchestrator.dispatch.ray.connection import connect
from redouble.orchestrator.dispatch.resources import count_usable_cpus, require_single_node
from redouble.orchestrator.errors import CampaignError
from redouble.orchestrator.settings import Execution
from redouble.simulators.base import Simulator


@contextmanager
def open_pool(
    simulator: Simulator,
    execution: Execution,
    *,
    seed: int,
    directory: Path,
    notify: Callable[[str], None],
    is_driver_signalled: Callable[[], bool] = lambda: False,
) -> Iterator[Pool]:
    """Yield a pool. Ray starts in the background, and actors start with the first batch."""
    if "/runtime_resources/working_dir_files/" in str(directory.resolve()):
        raise CampaignError(
            f"The campaign directory {directory} is inside the working directory of a Ray job, "
            "which Ray deletes with every run in it. Give --dir an absolute path outside it."
        )
    evaluator = Evaluator(simulator, seed, directory, execution.failure_values)
    pool: Pool
    with ExitStack() as stack:
        if execution.workers == 0:
            if execution.timeout is not None:
                notify("With workers = 0 nothing can stop a run, so the timeout does not apply.")
            pool = InProcessPool(evaluator, execution, notify, is_driver_signalled)
        elif execution.scheduler is not None:
            from redouble.orchestrator.dispatch.jobs.pool import JobPool

            pool = JobPool(evaluator, execution, notify)
        else:
            require_single_node(simulator.resources)
            connection = stack.enter_context(connect(execution))
            from redouble.orchestrator.dispatch.ray.pool import RayPool

            if connection.is_embedded and (execution.workers or 0) > (cpus := count_usable_cpus()):
                notify(f"{execution.workers} workers will share the {cpus} CPUs available here.")
            pool = RayPool(evaluator, execution, notify, connection)
        yield stack.enter_context(closing(pool))


@contextmanager
def share_ray(execution: Execution) -> Iterator[None]:
    """Keep Ray running, so that the pools and campaigns inside the block share one startup."""
    with connect(execution) if execution.uses_ray else nullcontext():
        yield
