"""Limits BLAS to one thread during a call."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _find_blas_libraries() -> list[Any]:
    """Return the loaded BLAS libraries. Cached: the search takes as long as a small fit."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def limit_blas_threads[**Arguments, Output](
    method: Callable[Arguments, Output],
) -> Callable[Arguments, Output]:
    """Decorate `method` to run BLAS on one thread, so that rounding is reproducible.

    A restored model is then identical. It is no slower: NumPy's and SciPy's threads would compete.
    """

    @wraps(method)
    def call_limited(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Output:
        threaded = [
            (library, n) for library in _find_blas_libraries() if (n := library.num_threads) != 1
        ]
        try:
            for library, _ in threaded:
                library.set_num_threads(1)
            return method(*arguments, **keywords)
        finally:
            for library, count in threaded:
                library.set_num_threads(count)

    return call_limited
