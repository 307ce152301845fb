"""Files that are small on disk and huge in memory, read under memory and CPU limits."""

import gzip
import json
import subprocess
import sys

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

READER_SCRIPT = """
import itertools, json, resource, sys
import pyarrow.parquet, psutil
from redouble import CampaignError
from redouble.orchestrator.data.tables.reading import read_parts, read_table

memory = psutil.Process().memory_info()
resource.setrlimit(resource.RLIMIT_AS, (memory.vms + 2**31,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
outcomes = {}
for case in sys.argv[1:]:
    mode, name = case.split()
    try:
        if mode == "whole":
            outcomes[case] = len(read_table(name, ["a", "b"]))
        else:
            parts = itertools.islice(read_parts(name, ["a", "b"]), 2)
            outcomes[case] = max(len(table.read_numbers(["a"])) for table, _ in parts)
    except CampaignError as error:
        outcomes[case] = str(error)
# getrusage would report the peak of the process that started this one.
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
growth = int(peak.split()[1]) * 1024 - memory.rss
print(json.dumps(outcomes | {"growth": growth}))
"""
EXPECTED_ERRORS = {
    "whole long.csv": "over 4,000,000 rows",
    "whole long.parquet": "over 4,000,000 rows",
    "whole wide.csv": "over 65,536 columns",
    "whole many-columns.csv": "over 65,536 columns",
    "parts one-line.csv": "a row of over 4,194,304 characters",
    "parts quoted-lines.csv": "a row of over 4,194,304 characters",
    "parts packed.csv.gz": "over 512 MiB",
    "parts far-cell.xlsx": "limits for a workbook",
    "parts lists.parquet": "rows are too long",
}
STREAMED_CASES = ["parts long.csv", "parts long.parquet", "parts one-string.parquet"]


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    directory = tmp_path_factory.mktemp("limits")
    (directory / "long.csv").write_text("a,b\n" + "1,2\n" * 5_000_000)
    (directory / "wide.csv").write_text("a,b" + "," * 5_000_000)
    header = ",".join(["a", "b", *(f"y{k}" for k in range(199_998))])
    (directory / "many-columns.csv").write_text(f"{header}\n{'1,' * 199_999}1\n")
    (directory / "one-line.csv").write_text("a,b\n" + "1" * 5_000_000)
    (directory / "quoted-lines.csv").write_text("a,b\n" + f'"{"1" * 99}\n",' * 50_000)
    (directory / "packed.csv.gz").write_bytes(gzip.compress(b"1" * 2**20) * 600)
    ones = pa.repeat(1.0, 2**20)
    pq.write_table(pa.table({"a": pa.chunked_array([ones] * 20)}), directory / "long.parquet")
    shared = pa.DictionaryArray.from_arrays(pa.repeat(0, 2**16), ["x" * 2**20])
    table = pa.table({"a": ones[: 2**16], "note": shared})
    pq.write_table(
        table, directory / "one-string.parquet", store_schema=False, write_statistics=False
    )
    lists = pa.ListArray.from_arrays([0, 2**20], ones)
    pq.write_table(pa.table({"a": ones[:1], "b": lists}), directory / "lists.parquet")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD5000"] = "a", 1
    book.save(directory / "far-cell.xlsx")
    command = [sys.executable, "-c", READER_SCRIPT, *EXPECTED_ERRORS, *STREAMED_CASES]
    return json.loads(subprocess.check_output(command, cwd=directory))


@pytest.mark.parametrize("case", EXPECTED_ERRORS)
def test_file_over_limit_is_rejected(outcomes, case):
    assert EXPECTED_ERRORS[case] in outcomes[case]


def test_streaming_bounds_part_size_and_memory(outcomes):
    assert all(0 < outcomes[case] <= 2**18 for case in STREAMED_CASES)
    assert outcomes["growth"] < 300 * 2**20
