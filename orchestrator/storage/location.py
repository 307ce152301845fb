"""The path of a campaign's directory."""

import os
import re
from pathlib import Path


def make_absolute(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.abspath(os.path.expanduser(path)))


def get_default_directory(name: str) -> Path:
    """Return campaigns/<name>, with `name` sanitised to a single path component."""
    stem = re.sub(r"[^\w.\- ]+", "-", name).strip(".- ")
    # File systems limit a name's bytes, not its characters.
    return Path("campaigns", stem[:100].encode()[:200].decode(errors="ignore") or "campaign")
