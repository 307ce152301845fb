"""The soak test's fork server imports this, so that no driver pays for imports or compilation."""

from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from experiments.dispatch.soak import GOALS, build_campaign

import_module("redouble.orchestrator.dispatch.ray.pool")
for _goal, _options in GOALS.items():
    with TemporaryDirectory() as _directory:
        _quiet = {"workers": 0, "tracking": False, "progress": False, "max_rounds": 2}
        build_campaign(Path(_directory), {"goal": _goal, **_options, **_quiet}, logged=False).run()
