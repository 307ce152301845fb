import shutil

import pandas as pd

from redouble import Result
from redouble.orchestrator.storage.state import CampaignState
from redouble.orchestrator.tracking.mirror import JournalCache
from support.campaigns import create_beam_simulator, create_local_campaign


def test_incremental_read_equals_a_full_read(tmp_path):
    create_local_campaign(
        create_beam_simulator(), "whole", model="paper", tolerance=0, max_rounds=3
    ).run()
    directory = shutil.copytree(tmp_path / "whole", tmp_path / "growing")
    content = (directory / "journal.log").read_bytes()
    line_ends = [index for index, byte in enumerate(content) if byte == ord("\n")]
    cache, pairs = JournalCache(), []
    for size in sorted({*range(0, len(content), 701), *line_ends[::3], len(content)}):
        (directory / "journal.log").write_bytes(content[:size])
        pairs.append((cache.read(directory), CampaignState.read(directory)))
    for state, expected in pairs:
        for name in ("journal_bytes", "wall_seconds", "rounds", "stopped", "simulator_seconds"):
            assert getattr(state, name) == getattr(expected, name)
        pd.testing.assert_frame_equal(Result(state).samples, Result(expected).samples)
