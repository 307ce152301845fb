"""A result that was passed to the store survives any failure of the journal."""

import errno
import json
import os
import shutil

import pytest

from redouble import CampaignError
from redouble.orchestrator.storage.journal import encode_line
from redouble.orchestrator.storage.samples import Status
from redouble.orchestrator.storage.state import CampaignState
from support.directories import build_evaluations, open_beam_store


@pytest.fixture(autouse=True)
def spool_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state" / "redouble"


@pytest.fixture
def directory(tmp_path):
    return tmp_path / "beam"


def read_indices(directory):
    """Return the journalled indices, and assert that they have no duplicates."""
    samples = CampaignState.read(directory).samples[0]
    indices = samples.get_indices(Status.OK).tolist()
    assert samples.run_count == len(indices)
    assert samples.outputs[indices].tolist() == [[10 * index] for index in indices]
    return indices


def reopen_store(directory):
    with open_beam_store(directory):
        return read_indices(directory)


def inject_enospc(monkeypatch, call, directory):
    """Make the system call `call` fail on the journal, as on a full disk."""
    original, journal = getattr(os, call), (directory / "journal.log").stat()

    def fail_on_journal(descriptor, *arguments):
        if os.path.samestat(os.fstat(descriptor), journal):
            if call == "pwrite":
                original(descriptor, bytes(arguments[0])[:7], arguments[1])
            raise OSError(errno.ENOSPC, "No space left on device")
        return original(descriptor, *arguments)

    monkeypatch.setattr(os, call, fail_on_journal)


@pytest.mark.parametrize("call", ["pwrite", "fsync"])  # NFS reports a full disk at the sync
def test_results_are_recovered_after_a_full_disk(directory, spool_directory, monkeypatch, call):
    with open_beam_store(directory) as store, monkeypatch.context() as patch:
        assert store.add_evaluations([build_evaluations([0])])
        inject_enospc(patch, call, directory)
        assert not store.add_evaluations([build_evaluations([1, 2])])
        assert not store.add_evaluations([build_evaluations([3])])
        with pytest.raises(CampaignError, match=r"No space left.*Free some space.*safe in"):
            store.raise_if_unwritable()
    assert read_indices(directory) == [0]
    assert reopen_store(directory) == [0, 1, 2, 3]
    assert not list(spool_directory.iterdir())


def test_results_are_spooled_immediately_after_a_failed_write(directory, monkeypatch):
    with open_beam_store(directory) as store, monkeypatch.context() as patch:
        inject_enospc(patch, "pwrite", directory)
        store.add_evaluations([build_evaluations([0])])
    assert reopen_store(directory) == [0]


@pytest.mark.parametrize("call", ["pwrite", "fsync"])
def test_transient_full_disk_loses_no_results(directory, spool_directory, monkeypatch, call):
    with open_beam_store(directory) as store:
        with monkeypatch.context() as patch:
            inject_enospc(patch, call, directory)
            assert not store.add_evaluations([build_evaluations([0])])
        assert store.add_evaluations([build_evaluations([1])])
    assert read_indices(directory) == [0, 1]
    assert not list(spool_directory.iterdir())


def test_results_are_printed_if_no_directory_is_writable(directory, monkeypatch, capsys):
    with open_beam_store(directory) as store, monkeypatch.context() as patch:
        inject_enospc(patch, "pwrite", directory)
        patch.setattr(
            "redouble.orchestrator.storage.spool._iter_spool_directories",
            lambda: [directory / "lock" / "no"],
        )
        store.add_evaluations([build_evaluations([0, 1])])
        with pytest.raises(CampaignError, match="printed above") as error:
            store.raise_if_unwritable()
    name = next(word for word in str(error.value).split() if word.endswith("printed.log"))
    (directory / name).write_text(capsys.readouterr().err)
    assert reopen_store(directory) == [0, 1]


def test_recovery_skips_results_already_in_the_journal(directory):
    with open_beam_store(directory) as store:
        store.add_evaluations([build_evaluations([0, 1])])
    name = f"redouble-rescue-{store.state.manifest.id}-copy.log"
    (directory / name).write_bytes(encode_line(build_evaluations([1, 2]), 0.0))
    assert reopen_store(directory) == [0, 1, 2]


def test_replaced_journal_loses_no_results(directory):
    journal = directory / "journal.log"
    with open_beam_store(directory) as store:
        store.add_evaluations([build_evaluations([0])])
        os.replace(shutil.copy(journal, directory / "draft"), journal)  # as an editor saves
        assert not store.add_evaluations([build_evaluations([1])])
        with pytest.raises(CampaignError, match="replaced while the campaign ran"):
            store.raise_if_unwritable()
    assert reopen_store(directory) == [0, 1]


def test_records_of_another_writer_are_not_overwritten(directory):
    with open_beam_store(directory) as first:
        first.add_evaluations([build_evaluations([0])])
        (directory / "lock").unlink()
        with open_beam_store(directory) as second:
            second.add_evaluations([build_evaluations([1])])
        assert not first.add_evaluations([build_evaluations([2, 3, 4])])
        with pytest.raises(CampaignError, match="safe in"):
            first.raise_if_unwritable()
    assert reopen_store(directory) == [0, 1, 2, 3, 4]


def test_journal_without_manifest_is_rejected(directory):
    reopen_store(directory)
    (directory / "campaign.json").unlink()
    with pytest.raises(CampaignError, match=r"has a journal but no campaign\.json"):
        reopen_store(directory)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 99}, "Upgrade Redouble"), ({"tasks": 3}, "is damaged")],
)
def test_invalid_manifest_is_rejected(directory, change, message):
    reopen_store(directory)
    path = directory / "campaign.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(CampaignError, match=message):
        reopen_store(directory)


def test_file_at_the_directory_path_is_reported(directory):
    directory.touch()
    with pytest.raises(CampaignError, match=r"Cannot use .*beam as a campaign directory"):
        reopen_store(directory)
