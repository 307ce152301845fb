"""Finds the releases' fixtures, and reads them independently of the product."""

import json
from pathlib import Path

import numpy as np
import pytest

RELEASES = sorted((Path(__file__).parents[1] / "fixtures").glob("release-*"))

LAST_RELEASE = RELEASES[-1]
SURFACE = json.loads((LAST_RELEASE / "surface.json").read_text())


def glob_releases(pattern):
    return [path for release in RELEASES for path in sorted(release.glob(pattern))]


def format_test_id(path):
    """Return a test id such as 0.2.0-curves."""
    (release,) = {path, *path.parents} & set(RELEASES)
    version = release.name.removeprefix("release-")
    return version if path == release else f"{version}-{path.name.partition('.')[0]}"


def mark_slow_if(is_slow, case):
    return pytest.param(case, marks=[pytest.mark.slow] if is_slow else [])


CAMPAIGNS = {directory.name: directory for directory in glob_releases("campaigns/*")}
MODELS = {directory.name: directory for directory in glob_releases("models/*")}


def read_expected(directory):
    """Return the JSON values and the arrays that the release computed from a fixture."""
    with np.load(directory / "expected.npz") as arrays:
        return json.loads((directory / "expected.json").read_text()), dict(arrays)


def read_header(archive):
    with np.load(archive) as arrays:
        return json.loads(arrays["header"].tobytes())


def read_records(name, kind):
    """Return the journal records of `kind` in campaign `name`."""
    lines = (CAMPAIGNS[name] / "campaign" / "journal.log").read_bytes().splitlines()
    records = [json.loads(line.split(b" ", 1)[1]) for line in lines]
    return [record for record in records if record["kind"] == kind]
