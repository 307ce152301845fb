"""The drivers' fork server imports this, so that no driver pays for imports or compiled code."""

from importlib import import_module
from tempfile import TemporaryDirectory

from support.campaigns import create_beam_simulator, create_cheap_campaign

for _module in ("cli", "dispatch.jobs.pool", "campaign.progress"):
    import_module(f"redouble.orchestrator.{_module}")
import_module("redouble.simulators.spec")
import_module("chardet").detect("é".encode())
with TemporaryDirectory() as _directory:
    create_cheap_campaign(create_beam_simulator(), _directory, max_rounds=2).run()
