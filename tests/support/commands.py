"""Runs `redouble` commands in this process."""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from unittest.mock import patch

import pandas as pd

from redouble.orchestrator.cli import main


@dataclass(frozen=True)
class CommandResult:
    code: int
    out: str
    err: str

    @property
    def table(self):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


def run_cli(*arguments):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    argv = patch.object(sys, "argv", ["redouble", *map(str, arguments)])
    with argv, redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as system_exit:
            out.flush()
            return CommandResult(
                system_exit.code or 0, out.buffer.getvalue().decode(), err.getvalue()
            )
    raise AssertionError("the command did not exit")
