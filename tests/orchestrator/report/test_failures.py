"""Failed runs in the report and in MLflow."""

import base64
import gzip
import io
import re
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from redouble.orchestrator.report.page import _tabulate_failures
from support.commands import run_cli

SECRET = "Zq7x-0451-Zq7x"
SOLVER = """echo "licence $LICENSE_KEY"
case $1 in 0.[01]*) echo "bad key $LICENSE_KEY at $1" >&2; exit 1;; esac
echo $1
"""
CAMPAIGN_FILE = f"""[campaign]
max_rounds = 2

[simulator]
kind = "executable"
command = ["sh", "solver.sh", "{{{{a}}}}"]
outputs = ["y"]
environment = {{ LICENSE_KEY = "{SECRET}" }}

[inputs]
a = [0, 1]
"""


def test_failures_that_differ_only_in_numbers_and_directories_are_grouped():
    causes = [
        f"solver exited with code {code}. Its stderr.log ends: 'residual ={residual:10.3g}'. "
        f"The run is kept in /my runs/fine-{index}-{suffix} on node{suffix}."
        for index, (code, residual, suffix) in enumerate(
            [(1, 12.5, "k_2x"), (1, -3e-12, "ab9c"), (1, 7, "zzzz"), (139, 7, "qrst")]
        )
    ]
    failures = pd.DataFrame({"task": "fine", "error": [*causes, "The mesh is invalid."]})
    (_, *rows), omitted_count = _tabulate_failures(failures)
    assert omitted_count == 0 and {task for _, task, _ in rows} == {"fine"}
    assert sorted((count, re.match(r".*?\.", cause)[0]) for count, _, cause in rows) == [
        ("1", "The mesh is invalid."),
        ("1", "solver exited with code 139."),
        ("3", "solver exited with code 1."),
    ]


def list_contents(content):
    """Return `content` and, recursively, all that is embedded or compressed in it."""
    parts = [base64.b64decode(text) for text in re.findall(rb";base64,([\w+/=]+)\"", content)]
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        parts += map(archive.read, archive.namelist())
    elif content.startswith(b"\x1f\x8b"):
        parts.append(gzip.decompress(content))
    elif content.startswith(b"PAR1"):
        parts.append(pd.read_parquet(io.BytesIO(content)).to_csv().encode())
    return [content, *(inner for part in parts for inner in list_contents(part))]


@pytest.mark.slow
def test_report_and_mlflow_files_contain_no_secret(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solver.sh").write_text(SOLVER)
    Path("study.toml").write_text(CAMPAIGN_FILE)
    outcome = run_cli("run", "study.toml", "--workers=0")
    assert SECRET not in outcome.out + outcome.err
    contents = {
        path: b"".join(list_contents(path.read_bytes()))
        for path in Path("campaigns").rglob("*")
        if path.is_file()
    }
    assert Path("campaigns/mlflow.db") in contents
    logged = {path.name: contents[path] for path in contents if "mlartifacts" in path.parts}
    for name in ("report.html", "failures.csv"):
        assert b"bad key " + b"*" * len(SECRET) in logged[name]
    assert [path for path in contents if SECRET.encode() in contents[path]] == []
