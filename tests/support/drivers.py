"""`redouble` commands in real processes, forked from a server that has preloaded the imports."""

import multiprocessing
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

_PRELOADED = ["support.warm_up", __name__]


def _run_command(arguments, directory, environment, prepare):
    os.setsid()  # as a shell does, so that Ctrl-C can be sent to the whole group
    os.chdir(directory)
    os.environ.clear()
    os.environ.update(environment)
    with open("driver.log", "w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    prepare()
    from redouble.orchestrator.cli import main

    sys.argv = ["redouble", *arguments]
    main()


def _do_nothing():
    pass


class Driver:
    """A command that runs in `directory`. `prepare` is called first, in the new process."""

    def __init__(self, directory, *arguments, prepare=_do_nothing):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
        self._log = Path(directory, "driver.log")
        self._log.write_text("")  # a test may read it before the command has begun
        command = [str(argument) for argument in arguments]
        self._process = context.Process(
            target=_run_command, args=(command, directory, dict(os.environ), prepare)
        )
        self._process.start()
        self.pid = self._process.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        # The fork server reaps a process a moment before it reports the exit.
        with suppress(psutil.NoSuchProcess):
            if self._process.is_alive():
                for process in [*self.list_descendants(), psutil.Process(self.pid)]:
                    with suppress(psutil.Error):
                        process.kill()
        self._process.join()

    @property
    def log(self):
        return self._log.read_text()

    def list_descendants(self):
        return psutil.Process(self.pid).children(recursive=True)

    def wait(self):
        """Return the exit code, or minus the signal number if a signal killed the process."""
        self._process.join(180)
        assert self._process.exitcode is not None, self.log
        return self._process.exitcode

    def wait_until(self, condition):
        wait_until(lambda: condition() or not self._process.is_alive())
        assert condition(), self.log


def wait_until(condition, timeout=180):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
