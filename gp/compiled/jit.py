"""Numba decorators that compile on first use, and cache the machine code on disk.

Numba invalidates a cache only when the function's own file changes, though the machine code also
contains imported functions and constants. So the cache is stamped with a digest of that file and
of every module of its package that it imports, directly or not.
"""

import ast
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile and cache `function`, which releases the GIL, and divides by zero as NumPy does."""
    return _compile(function, _OPTIONS)


def compiled_sums(function: Callable[..., Any]) -> Any:
    """Like `compiled`, but its sums may be reordered, so that reductions use vector registers."""
    return _compile(function, _OPTIONS | {"fastmath": {"reassoc", "contract"}})


def compiled_internal(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a `function` that only compiled functions call, and that is cached with them."""
    # A wrapper for Python would take longer to compile than the function itself.
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS, **options)


def _compile(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(function, cache=True, **options)
    if not numba.config.DISABLE_JIT:
        # Symbolic links must stay unresolved, so that the path mirrors the module's name.
        source = Path(function.__code__.co_filename).absolute()
        dispatcher._cache._cache_file._source_stamp = _compute_digest(function.__module__, source)
    return dispatcher


@cache
def _compute_digest(module: str, source: Path) -> str:
    root = source.parents[module.count(".") + (source.name == "__init__.py")]
    sources, pending = {Path(__file__)}, {source}
    while pending:
        sources |= pending
        pending = set().union(*(_find_imported_files(path, root) for path in pending)) - sources
    digests = sorted(hashlib.sha256(path.read_bytes()).digest() for path in sources)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]


@cache
def _find_imported_files(source: Path, root: Path) -> set[Path]:
    """Return the files of `source`'s top-level package that it imports at module level."""
    module_parts = source.relative_to(root).with_suffix("").parts
    names: list[tuple[str, ...]] = []
    for node in ast.parse(source.read_bytes()).body:
        if isinstance(node, ast.Import):
            names += [tuple(alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            suffix = node.module.split(".") if node.module else ()
            parent = (*module_parts[: -node.level], *suffix)
            names += [parent, *((*parent, alias.name) for alias in node.names)]
    paths = [root.joinpath(*name) for name in names if name[:1] == module_parts[:1]]
    files = [file for path in paths for file in (path.with_suffix(".py"), path / "__init__.py")]
    return {file for file in files if file.is_file()}
