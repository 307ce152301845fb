"""Covering arrays: small tables in which groups of columns take every combination of values."""

import random
from itertools import product


def build_covering_array(columns, groups, attempts):
    """Return the shortest of `attempts` seeded tables that cover each group of column names."""
    tables = (_build_greedily(columns, groups, random.Random(seed)) for seed in range(attempts))
    return min(tables, key=len)


def _build_greedily(columns, groups, rng):
    uncovered = {
        (group, values) for group in groups for values in product(*map(columns.get, group))
    }
    groups_by_column = {name: [group for group in groups if name in group] for name in columns}

    def find_covered(row, subset):
        return uncovered & {(group, tuple(map(row.get, group))) for group in subset}

    rows = []
    while uncovered:
        # The group with the most uncovered combinations bounds the length, so cover it first.
        group, values = rng.choice(_find_largest_uncovered_group(uncovered))
        row = {name: rng.choice(options) for name, options in columns.items()}
        row.update(zip(group, values, strict=True))
        free = [name for name in columns if name not in group]
        for name in 3 * rng.sample(free, len(free)):
            options = rng.sample(columns[name], len(columns[name]))
            row[name] = max(
                options, key=lambda v: len(find_covered(row | {name: v}, groups_by_column[name]))
            )
        uncovered -= find_covered(row, groups)
        rows.append(row)
    return rows


def _find_largest_uncovered_group(uncovered):
    by_group = {}
    for combination in sorted(uncovered, key=repr):
        by_group.setdefault(combination[0], []).append(combination)
    return max(by_group.values(), key=len)
