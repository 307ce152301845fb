"""The journal round-trips its records and detects corruption."""

import json
import zlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from redouble import CampaignError
from redouble.orchestrator.runs import Evaluations
from redouble.orchestrator.storage.journal import JournalReader, JournalWriter, encode_line
from support.directories import build_evaluations

quick_settings = settings(
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
finite_floats = st.floats(allow_nan=False, allow_infinity=False)
outcomes = st.tuples(
    st.integers(0, 2), finite_floats, finite_floats, st.none() | st.text(min_size=1)
)
LINES = [encode_line(build_evaluations([index]), 1.0) for index in range(4)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.log"


def read_indices(path):
    return sorted(index for record in JournalReader(path) for index in record.indices.tolist())


def append_lines(path, lines):
    reader = JournalReader(path)
    list(reader)
    writer = JournalWriter(path, reader.intact_bytes)
    writer.append(lines, force_sync=False)
    writer.close()
    return writer


@quick_settings
@given(st.lists(outcomes, max_size=12))
def test_outcomes_round_trip_exactly(path, written):
    path.write_bytes(b"")
    for index, (task, x, y, cause) in enumerate(written):
        arrays = np.array([index]), np.array([[x]]), np.array([[y]]), np.array([np.nan])
        append_lines(
            path, encode_line(Evaluations(task, *arrays, {index: cause} if cause else {}), 0.0)
        )
    read = {
        index: (record.task, x, y, record.errors.get(index))
        for record in JournalReader(path)
        for index, (x,), (y,) in zip(record.indices, record.x, record.outputs, strict=True)
    }
    assert read == dict(enumerate(written))


def test_line_is_a_crc_followed_by_json():
    checksum, payload = LINES[2].rstrip(b"\n").split(b" ", 1)
    assert int(checksum, 16) == zlib.crc32(payload)
    assert json.loads(payload)["outputs"] == [[20.0]]


def test_truncation_at_any_byte_loses_only_the_last_line(path):
    content = b"".join(LINES[:2])
    for length in range(len(content) + 1):
        path.write_bytes(content[:length])
        expected = [0, 1][: content[: length + 1].count(b"\n")]
        assert read_indices(path) == expected
        append_lines(path, LINES[3])
        assert read_indices(path) == [*expected, 3]


@settings(quick_settings, max_examples=200)
@given(st.integers(0, len(b"".join(LINES[:2])) - 1), st.integers(1, 255))
def test_corrupt_byte_before_the_last_line_is_reported(path, offset, bit_mask):
    content = bytearray(b"".join(LINES))
    line = content[:offset].count(b"\n") + 1
    content[offset] ^= bit_mask
    path.write_bytes(content)
    with pytest.raises(CampaignError, match=f"Line {line} of .* is damaged"):
        read_indices(path)


def test_error_lists_every_corrupt_line(path):
    path.write_bytes(LINES[0] + b"oops\n" + LINES[1] + b"\0\0\0\n" + LINES[2])
    with pytest.raises(CampaignError, match=r"Line 2 .* Also damaged: line 4\."):
        read_indices(path)


@pytest.mark.parametrize("end", [LINES[1][:30], b"\0" * 4096, LINES[1][:30] + b"\0\0\n"])
def test_torn_tail_is_moved_to_the_torn_file(path, end):
    path.write_bytes(LINES[0] + end)
    assert append_lines(path, LINES[2]).torn_bytes == len(end)
    assert path.read_bytes() == LINES[0] + LINES[2]
    assert path.with_suffix(".torn").read_bytes() == end + b"\n"


def test_reader_accepts_bom_and_crlf(path):
    path.write_bytes(b"\xef\xbb\xbf" + b"\n".join(LINES[:2]).replace(b"\n", b"\r\n"))
    append_lines(path, LINES[2])
    assert read_indices(path) == [0, 1, 2]


def test_unknown_record_kind_asks_for_an_upgrade(path):
    payload = b'{"kind":"novel","wall":0}'
    path.write_bytes(b"%08x %b\n" % (zlib.crc32(payload), payload))
    with pytest.raises(CampaignError, match="upgrade"):
        read_indices(path)
