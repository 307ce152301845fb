import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redouble import SetupError
from redouble.simulators.text import decode_text, detect_encoding, read_text

TEXT = "température = 1.5 # °C\nload = 2\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_read_text_handles_all_encodings_and_newlines(tmp_path, encoding, newline):
    (tmp_path / "file").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "file") == TEXT


HEADINGS = ["T [°C]", "µm", "länge", "é", "m²", "±", "€", "½", "‰", "x", "BM", "ID3"]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.lists(st.sampled_from(HEADINGS), min_size=1, max_size=4),
    st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=4),
    st.sampled_from(",;\t "),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
)
def test_encoding_of_short_table_is_detected(headings, values, separator, encoding):
    rows = [headings, *([repr(value)] * len(headings) for value in values)]
    text = "".join(separator.join(row) + "\n" for row in rows)
    assert (data := text.encode(encoding)).decode(detect_encoding(data)) == text


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.lists(
        st.sampled_from([b"\0", b"\0" * 7, b"\x08", b"\x1b[0m", b"\x81", b"\xb0", b"step 1\n"])
    ),
)
def test_decoding_tolerates_control_bytes_in_log(noise):
    assert "drag = 1.5\n" in decode_text(b"solver 1.0\n" + b"".join(noise) + b"\ndrag = 1.5\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04\x00\x00 some archive", "not a text file"),
        (b"x" * 101, "larger than"),
    ],
)
def test_read_text_rejects_binary_and_oversized_files(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(SetupError, match=message):
        read_text(tmp_path / "file", max_bytes=100)


def test_read_text_error_names_missing_file(tmp_path):
    with pytest.raises(SetupError, match=r"absent\.txt"):
        read_text(tmp_path / "absent.txt")
