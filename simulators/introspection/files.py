"""Digests of the scripts, templates and data files that a simulator uses."""

import hashlib
import os
import re
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from redouble.simulators.introspection import syntax
from redouble.simulators.introspection.functions import hash_without_local_names
from redouble.simulators.introspection.parts import Fingerprint, FingerprintPart, compute_digest

# What starts a comment line, by suffix. In any text, "#" and a space also start a comment.
_SCRIPT_COMMENTS = {
    **dict.fromkeys((".py", ".sh", ".bash", ".jl", ".r", ".pl", ".rb"), rb"#(?![!=])"),
    ".m": rb"%(?![{}])",
    ".js": rb"//",
    ".lua": rb"--(?![\[\]])",
}
_DECK_COMMENTS = {".inp": rb"\*\*", ".geo": rb"//", ".nml": rb"!"}
_DECK_COMMENTS |= dict.fromkeys((".cir", ".sp", ".spice"), rb"\*(?!#)")
SCRIPT_SUFFIXES = tuple(_SCRIPT_COMMENTS)

_LIBRARY_PATHS = (sysconfig.get_path("stdlib"), site.getusersitepackages())
_MAX_TEXT_BYTES = 2**22
# A larger file is sampled, so that resuming stays quick.
_MAX_HASHED_BLOCKS, _BLOCK_BYTES = 256, 2**20
_TEMPORARY_NAME = re.compile(r"(?<=/tmp)[a-z0-9_]{8}(?![^/.])")  # as `tempfile` generates them


def is_installed(path: str) -> bool:
    """Whether `path` belongs to the standard library or to an installed package."""
    return path.startswith(_LIBRARY_PATHS) or "site-packages" in path or "dist-packages" in path


def get_main_file() -> Path | None:
    """Return the driver script, which also holds campaign settings that are free to change."""
    file = getattr(sys.modules["__main__"], "__file__", None)
    return Path(file).absolute() if file else None


def normalise_paths(text: str, directories: Sequence[Path]) -> str:
    """Remove from `text` the location of `directories`, and the names of temporary ones."""
    for directory in sorted(map(str, directories), key=len, reverse=True):
        text = re.sub(rf"{re.escape(directory)}(/|$)", "", text) if directory != "/" else text
    return _TEMPORARY_NAME.sub("", text)


def split_words(text: str) -> list[str]:
    """Return `text`, and its words that may be paths if it is a shell command or an option."""
    return list(dict.fromkeys([text, *re.findall(r"[\w./+\-]+", text)]))


def hash_text(name: str, content: bytes) -> str:
    """Return a digest that ignores comments, blank lines and line endings, by the file's suffix."""
    suffix = Path(name).suffix.lower()
    if b"\0" in content or len(content) > _MAX_TEXT_BYTES:
        return compute_digest(hashlib.sha256(content).hexdigest())
    if _is_python(name, content):
        source = re.sub(rb"\{\{.*?\}\}", lambda match: b"_" + match[0].hex().encode(), content)
        if tree := syntax.parse_source(source):
            return syntax.hash_syntax(tree)
    comment = _SCRIPT_COMMENTS.get(suffix) or _DECK_COMMENTS.get(suffix) or rb"#$"
    lines = []
    for line in content.removeprefix(b"\xef\xbb\xbf").splitlines():
        if b"{{" not in line and re.match(rb"\s*(?:" + comment + rb")", line):
            continue
        line = re.sub(rb"^([^\"'#]*?)(^|\s)#\s(?!.*\{\{).*", rb"\1", line).rstrip()
        # Columns matter in a fixed-format deck, and indentation matters in Python.
        lines.append(line.lstrip() if suffix in _SCRIPT_COMMENTS and suffix != ".py" else line)
    return compute_digest(list(filter(None, lines)))


def describe_file(path: Path) -> Fingerprint:
    """Return the parts for `path`, and for the files beside it that it imports or names.

    A file that does not exist or cannot be read has none.
    """
    parts: Fingerprint = {}
    pending = [(path.name, path)]
    visited = set()
    while pending:
        name, file = pending.pop()
        with suppress(OSError, ValueError):
            if not file.is_file() or file.resolve() in visited:
                continue
            visited.add(file.resolve())
            status = file.stat()
            digests, text = _read_file(file, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            is_code = text is not None or _is_executable(file)
            parts[name] = FingerprintPart(
                "code" if is_code else "data", f"the file {name}", digests
            )
            for other in _find_references(file, text, path.parent) if text else ():
                pending.append((os.path.relpath(other, path.parent), other))
    return parts


def find_module_files(name: str, directories: Sequence[Path]) -> list[Path]:
    """Return the source files that importing the dotted `name` would run, without importing it."""
    components = name.split(".")
    for directory in directories if components[0] not in sys.stdlib_module_names else ():
        stems = [directory.joinpath(*components[: index + 1]) for index in range(len(components))]
        paths = (path for stem in stems for path in (stem / "__init__.py", Path(f"{stem}.py")))
        if existing := list(filter(os.path.isfile, paths)):
            return existing
    return []


def _is_python(name: str, content: bytes) -> bool:
    return name.lower().endswith(".py") or bool(re.match(rb"#!.*python", content))


def _is_executable(path: Path) -> bool:
    """Some file systems mark every file as executable, so the content decides."""
    with path.open("rb") as file:
        return file.read(4).startswith((b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe"))


@lru_cache(maxsize=256)
def _read_file(path: Path, size: int, *_timestamps: int) -> tuple[tuple[str, ...], bytes | None]:
    """Return the equivalent digests, and the content if it is a script."""
    with path.open("rb") as file:
        is_script = path.suffix.lower() in SCRIPT_SUFFIXES or file.read(2) == b"#!"
        if is_script and size <= _MAX_TEXT_BYTES:
            digests = [hash_text(path.name, content := path.read_bytes())]
            if _is_python(path.name, content) and (tree := syntax.parse_source(content)):
                digests.append(hash_without_local_names(tree))
            return tuple(dict.fromkeys(digests)), content
        digest = hashlib.sha256()
        for offset in range(0, size, max(_BLOCK_BYTES, size // _MAX_HASHED_BLOCKS)):
            file.seek(offset)
            digest.update(file.read(_BLOCK_BYTES))
    return (compute_digest(size, digest.hexdigest()),), None


def _find_references(script: Path, text: bytes, root: Path) -> Iterator[Path]:
    names, words = _scan_script(text)
    for name in names:
        level = len(name) - len(name.lstrip("."))
        directory = script.parents[min(level, len(script.parents)) - 1] if level else root
        yield from find_module_files(name[level:], [directory])
    for word in words:  # as in "$(dirname $0)/solver.py"
        if (other := script.parent / word.lstrip("/")) != get_main_file():
            yield other


@lru_cache(maxsize=256)
def _scan_script(text: bytes) -> tuple[list[str], list[str]]:
    """Return the modules that a script imports, and its words that may be file names."""
    tree = syntax.parse_source(text)
    code = " ".join(syntax.find_strings(tree)) if tree else re.sub("#.*", "", os.fsdecode(text))
    words = [word for word in split_words(code)[1:] if re.search(r"/\w|\w\.[A-Za-z]", word)]
    return list(syntax.find_imports(tree)) if tree else [], words


def is_interpreter(path: Path) -> bool:
    """Whether `path` is a Python or a shell, whose version is not part of the simulator."""
    return bool(re.fullmatch(r"python[\d.]*t?|(ba|da|z)?sh|env", path.name))


def is_system_file(path: Path) -> bool:
    """Whether the absolute `path` may differ between the nodes that run one simulator."""
    return is_interpreter(path) or bool(re.match(r"/(proc|sys|dev|(usr/)?s?bin)/", str(path)))
