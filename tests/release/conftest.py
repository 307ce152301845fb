"""Backward compatibility with the releases. These tests use only public names.

A release adds its own directory to tests/fixtures/, where these tests find it.
"""

import io
import shutil
import sys
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from importlib.metadata import entry_points
from unittest.mock import patch

import pytest
from release.stored import CAMPAIGNS

from redouble import load_result

pytest.register_assert_rewrite("release.agreement")


@pytest.fixture(scope="session")
def released_campaign(tmp_path_factory):
    """A function that returns a new copy of a released campaign's directory."""

    def copy_campaign(name):
        target, source = tmp_path_factory.mktemp("released") / name, CAMPAIGNS[name]
        if (source / "campaign.zip").exists():
            shutil.unpack_archive(source / "campaign.zip", target)
        else:
            shutil.copytree(source / "campaign", target)
        return target

    return copy_campaign


@pytest.fixture(scope="session")
def released_result(released_campaign):
    """A function that loads a released campaign's result, cached to fit and sample only once."""
    return cache(lambda name: load_result(released_campaign(name)))


@pytest.fixture(scope="session")
def run_cli():
    """A function that runs the installed command in this process, and returns its stdout."""
    (script,) = set(entry_points(group="console_scripts", name="redouble"))

    def run_command(*arguments):
        out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
        argv = patch.object(sys, "argv", ["redouble", *map(str, arguments)])
        with argv, redirect_stdout(out), redirect_stderr(err):
            try:
                script.load()()
            except SystemExit as system_exit:
                assert not system_exit.code, err.buffer.getvalue().decode()
        return out.buffer.getvalue().decode()

    return run_command
