"""A per-instance cache. Unlike `functools.cache`, it is pickled and freed with the instance."""

from collections.abc import Callable
from functools import wraps


def cache_by_task[S, R](method: Callable[[S, int], R]) -> Callable[[S, int], R]:
    @wraps(method)
    def get_cached(self: S, task: int) -> R:
        cache = vars(self).setdefault(f"{method.__name__}_cache", {})
        if task not in cache:
            cache[task] = method(self, task)
        return cache[task]

    return get_cached
