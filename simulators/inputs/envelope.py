"""A union of grid cells that contains the region of some additive inequalities, and its sampler.

The inputs are visited in order. A state holds the partial sum of each inequality, in integer levels
that are rounded down, so no point of the region is lost. A backward pass gives the volume that each
state can still reach, and so each input's distribution given the earlier ones. Draws are uniform on
the envelope, and those that satisfy the requirements are therefore uniform on the region.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from redouble.simulators.inputs.additive import CostTable

# Run points depend on these constants, so a change needs a new version of the campaign format.
_LEVEL_COUNTS = (700, 500, 350, 250, 180, 128, 90, 64, 45, 32, 22, 16, 11, 8)
_MAX_TRANSITIONS = 2**19  # of one layer
_MAX_SINGLE_CANDIDATES = 4
_TOLERANCE = 1e-6  # in levels
_EDGE_OFFSET = 2.0**-32

_COARSE_VOLUME_RATIO = 4
_MAX_ARRAY_ENTRIES = 2**22


@dataclass(frozen=True)
class _Layer:
    """One input, with c cells, between s states and those of the next layer."""

    column: int
    edges: np.ndarray  # (c + 1,)
    targets: np.ndarray  # (s, c) the next state, or -1 if the cell is infeasible
    target_count: int

    def find_cells(self, u: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], u, side="right")

    @cached_property
    def transition_matrix(self) -> Any:
        """Sparse (s + 1, target_count + 1) cell widths. The last state is the infeasible one."""
        from scipy.sparse import csr_array

        states, cells = np.nonzero(self.targets >= 0)
        entries = np.diff(self.edges)[cells], (states, self.targets[states, cells])
        return csr_array(entries, shape=(len(self.targets) + 1, self.target_count + 1))


class Envelope:
    """The uniform distribution on the envelope. Inputs that have no layer pass through."""

    def __init__(self, layers: Sequence[_Layer]) -> None:
        self._layers = layers
        # Each state's distribution function plus twice its index, so that one search serves all.
        self._cumulative: list[np.ndarray] = []
        volumes = np.append(np.ones(layers[-1].target_count), 0)
        for layer in reversed(layers):
            sums = np.cumsum(np.diff(layer.edges) * volumes[layer.targets], axis=1)
            volumes = np.append(sums[:, -1], 0)
            cdf = np.pad(sums / np.where(sums[:, -1:] > 0, sums[:, -1:], 1), ((0, 0), (1, 0)))
            self._cumulative.insert(0, cdf + 2 * np.arange(len(sums))[:, None])
        self.volume = float(volumes[0])

    def draw(self, v: np.ndarray) -> np.ndarray:
        """Map (m, d) uniform points to the envelope, by Rosenblatt's transformation."""
        u, states = v.copy(), np.zeros(len(v), dtype=int)
        for layer, cumulative in zip(self._layers, self._cumulative, strict=True):
            keys = v[:, layer.column].clip(_EDGE_OFFSET, 1 - _EDGE_OFFSET) + 2 * states
            cells = (np.searchsorted(cumulative.ravel(), keys, side="right") - 1) % len(layer.edges)
            low, high = cumulative[states, cells], cumulative[states, cells + 1]
            widths = np.diff(layer.edges)[cells]
            u[:, layer.column] = layer.edges[cells] + widths * (keys - low) / (high - low)
            states = layer.targets[states, cells].astype(int)
        return u

    def map_to_uniform(self, u: np.ndarray) -> np.ndarray:
        """Invert `draw`. A point outside the envelope gets an arbitrary result."""
        v, states = u.copy(), np.zeros(len(u), dtype=int)
        for layer, cumulative in zip(self._layers, self._cumulative, strict=True):
            cells = layer.find_cells(u[:, layer.column])
            fractions = (u[:, layer.column] - layer.edges[cells]) / np.diff(layer.edges)[cells]
            low, high = cumulative[states, cells], cumulative[states, cells + 1]
            v[:, layer.column] = low + (high - low) * fractions.clip(0, 1) - 2 * states
            states = layer.targets[states, cells].clip(0).astype(int)
        return v

    def list_points(self, counts: Sequence[int], max_count: int) -> np.ndarray | None:
        """Return the (k, d) cell centres inside the envelope, or None if k > `max_count`."""
        points, states = np.zeros((1, len(counts))), np.zeros(1, dtype=int)
        layer_indices = {layer.column: i for i, layer in enumerate(self._layers)}
        for column in dict.fromkeys((*layer_indices, *range(len(counts)))):
            if len(points) * counts[column] > _MAX_ARRAY_ENTRIES:
                return None
            centres = (np.arange(counts[column]) + 0.5) / counts[column]
            is_inside = np.ones((len(points), len(centres)), dtype=bool)
            if (i := layer_indices.get(column)) is not None:
                layer, cells = self._layers[i], self._layers[i].find_cells(centres)
                is_inside = np.diff(self._cumulative[i])[states[:, None], cells] > 0
                is_inside &= (layer.edges[0] < centres) & (centres < layer.edges[-1])
                states = layer.targets[states[:, None], cells][is_inside]
            rows, indices = np.nonzero(is_inside)
            if len(rows) > max_count:
                return None
            points = points[rows]
            points[:, column] = centres[indices]
        return points

    @property
    def batch_size(self) -> int:
        """The number of points that `create_conditional_sampler` takes within its memory limit."""
        return max(_MAX_ARRAY_ENTRIES // sum(layer.targets.shape[0] for layer in self._layers), 1)

    def create_conditional_sampler(
        self, u: np.ndarray, is_fixed: np.ndarray
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return a function of row indices and uniform points: `draw`, given the fixed inputs."""
        points = np.arange(len(u))
        volumes = np.ones((self._layers[-1].target_count + 1, len(u)))
        volumes[-1] = 0
        messages = [volumes]  # (states + 1, m) the reachable volume after each layer
        for layer in reversed(self._layers[1:]):
            if is_fixed[layer.column]:
                targets = layer.targets[:, layer.find_cells(u[:, layer.column])]
                volumes = np.pad(volumes[targets, points], ((0, 1), (0, 0)))
            else:
                volumes = layer.transition_matrix @ volumes
            messages.insert(0, volumes)
        messages = [np.ascontiguousarray(message.T) for message in messages]

        def sample_rows(rows: np.ndarray, v: np.ndarray) -> np.ndarray:
            drawn, states = np.where(is_fixed, u[rows], v), np.zeros(len(rows), dtype=int)
            order = np.arange(len(rows))
            for layer, message in zip(self._layers, messages, strict=True):
                if is_fixed[layer.column]:
                    cells = layer.find_cells(drawn[:, layer.column])
                else:
                    widths = np.diff(layer.edges)
                    # The target -1 reads the previous row's infeasible state, which is 0 too.
                    offsets = (rows * message.shape[1])[:, None]
                    sums = message.take(layer.targets.take(states, axis=0) + offsets)
                    sums *= widths
                    np.cumsum(sums, axis=1, out=sums)
                    keys = v[:, layer.column] * sums[:, -1]
                    cells = np.argmax(sums > keys[:, None], axis=1)
                    low, high = sums[order, cells - 1] * (cells > 0), sums[order, cells]
                    fractions = (keys - low) / np.maximum(high - low, 1e-300)
                    drawn[:, layer.column] = layer.edges[cells] + widths[cells] * fractions
                states = np.maximum(layer.targets[states, cells], 0)
            return drawn

        return sample_rows


def build_envelopes(table: CostTable) -> tuple[Envelope, Envelope] | None:
    """Return the smallest envelope within the size limit, and a coarser one that is faster.

    Overlapping inequalities multiply the states, so a subset of them may give a smaller envelope.
    """
    if not table.costs:
        return None
    input_counts = np.sum([costs.any(axis=0) for costs in table.costs.values()], axis=0)
    is_budget = input_counts > 2
    singles = np.eye(len(is_budget), dtype=bool)[is_budget][:_MAX_SINGLE_CANDIDATES]
    masks = filter(np.any, (np.ones_like(is_budget), ~is_budget, *singles))
    candidates = []
    for subset in dict.fromkeys(tuple(np.flatnonzero(mask).tolist()) for mask in masks):
        attempts = (_build_envelope(table, list(subset), count) for count in _LEVEL_COUNTS)
        if envelope := next(filter(None, attempts), None):
            candidates.append((envelope, list(subset)))
    if not candidates:
        return None
    fine, indices = min(candidates, key=lambda candidate: float(f"{candidate[0].volume:.6e}"))
    attempts = (_build_envelope(table, indices, count) for count in reversed(_LEVEL_COUNTS))
    limit = _COARSE_VOLUME_RATIO * fine.volume
    return (fine, next(e for e in attempts if e and e.volume <= limit)) if fine.volume else None


def _build_envelope(table: CostTable, indices: list[int], level_count: int) -> Envelope | None:
    """Return the envelope of the inequalities at `indices`, or None if a layer is too large."""
    levels, capacities = _compute_levels(table, indices, level_count)
    remaining = np.sum([costs.max(axis=0) for costs in levels.values()], axis=0)
    states = np.maximum(capacities - remaining, 0)[None]
    multipliers = np.random.RandomState(0).randint(2**62, size=len(indices), dtype=np.int64)
    layers = []
    for column in _order_inputs(levels):
        starts = np.flatnonzero(np.diff(levels[column], axis=0, prepend=-1).any(axis=1))
        cell_levels = levels[column][starts]
        if len(states) * len(starts) > _MAX_TRANSITIONS:
            return None
        remaining = remaining - cell_levels.max(axis=0)
        floors = capacities - remaining  # states below these can no longer fail, and are merged
        is_used = cell_levels.any(axis=0)
        sums = np.maximum(states[:, None, is_used] + cell_levels[:, is_used], floors[is_used])
        is_feasible = (sums <= capacities[is_used]).all(axis=2)
        unused_hashes = states[:, ~is_used] @ multipliers[~is_used]
        hashes = sums @ multipliers[is_used] + unused_hashes[:, None]
        _, first, inverse = np.unique(hashes[is_feasible], return_index=True, return_inverse=True)
        targets = np.full(is_feasible.shape, -1, dtype=np.int32)
        targets[is_feasible] = inverse
        rows, cells = (axis_indices[first] for axis_indices in np.nonzero(is_feasible))
        states = np.maximum(states[rows] + cell_levels[cells], floors)
        edges = table.edges[column][np.append(starts, -1)]
        layers.append(_Layer(column, edges, targets, len(states)))
    return Envelope(layers)


def _compute_levels(
    table: CostTable, indices: list[int], level_count: int
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """Return the (c, k) integer costs of each input, and the (k,) integer capacities."""
    capacities = table.capacities[indices].clip(0)
    steps = np.maximum(capacities / level_count, 1e-300)
    for k, index in enumerate(indices):
        # Costs that are multiples of one step stay exact, which excludes ties between integers.
        values = np.concatenate([costs[:, index] for costs in table.costs.values()])
        values = values[np.isfinite(values) & (values > 0)]
        if len(values) and values.min() > steps[k]:
            multiples = values / values.min()
            if np.abs(multiples - multiples.round()).max() < _TOLERANCE:
                steps[k] = values.min()
    ratios = capacities / steps
    limits = np.where(
        table.is_strict[indices], np.ceil(ratios - _TOLERANCE) - 1, np.floor(ratios + _TOLERANCE)
    ).astype(int)
    levels = {
        column: (np.minimum(costs[:, indices], (ratios + 1) * steps) / steps + _TOLERANCE / 100)
        for column, costs in table.costs.items()
    }
    return {column: costs.astype(int) for column, costs in levels.items()}, limits


def _order_inputs(levels: dict[int, np.ndarray]) -> list[int]:
    """Order the inputs greedily, so that few inequalities have visited and unvisited inputs."""
    uses = {column: costs.any(axis=0).astype(int) for column, costs in levels.items()}
    totals = np.sum(list(uses.values()), axis=0)
    visited, order = np.zeros_like(totals), []
    while uses:
        open_counts = {
            column: np.sum((visited + used > 0) & (visited + used < totals))
            for column, used in uses.items()
        }
        order.append(min(open_counts, key=open_counts.__getitem__))
        visited += uses.pop(order[-1])
    return order
