"""A direct solver for Markov chains on a grid that never subtracts.

Nodes are removed one by one, and the jumps through each are passed on to its neighbours. A pivot
is the sum of a node's remaining rates (Grassmann, Taksar and Heyman, 1985), so a rate of 1e-200
between two wells keeps all its digits, where LU would lose it. The order is nested dissection,
with a dense front for each separator.
"""

from math import prod
from typing import Any

import numpy as np

from ...models import NotConverged
from .generator import Generator
from .kernels import kernel

MAX_DIRECT_NODES = 1_100_000
"""The factors take about 1 GB here."""
LEAF = 24
NO_WAY_OUT = 1e-280
"""A chance of leaving that is this small is lost to underflow."""


@kernel()
def _dissect(places: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes that go on, in order of removal; where each front starts; its count of children.

    `places` numbers the nodes. Its first three axes are cut in halves, and its last never is.
    """
    order, top = np.empty(stops.size - stops.sum(), np.int64), stops.size - stops.sum()
    starts, children = [top], [0 for _ in range(0)]
    pending = [(0, 0, 0, places.shape[0], places.shape[1], places.shape[2])]
    while pending:
        a, b, c, d, e, f = pending.pop()
        children.append(2 * ((d - a) * (e - b) * (f - c) * places.shape[3] > LEAF))
        longest = max(d - a, e - b, f - c)
        if longest < 3:
            children[-1] = 0
        elif children[-1] and d - a == longest:
            middle = (a + d) // 2
            pending += [(a, b, c, middle, e, f), (middle + 1, b, c, d, e, f)]
            a, d = middle, middle + 1
        elif children[-1] and e - b == longest:
            middle = (b + e) // 2
            pending += [(a, b, c, d, middle, f), (a, middle + 1, c, d, e, f)]
            b, e = middle, middle + 1
        elif children[-1]:
            middle = (c + f) // 2
            pending += [(a, b, c, d, e, middle), (a, b, middle + 1, d, e, f)]
            c, f = middle, middle + 1
        for node in places[a:d, b:e, c:f].flat:
            if not stops[node]:
                top -= 1
                order[top] = node
        starts.append(top)
    return order, np.array(starts[::-1]), np.array(children[::-1])


def separable_axes(generator: Generator) -> list[int]:
    """Up to three axes along which every jump is to a neighbour, so that one layer parts them."""
    shape = generator.grid.shape
    leaping = {axis for axis, step, _ in generator.switches if abs(step) > 1}
    return sorted(set(range(len(shape))) - leaping, key=lambda k: -shape[k])[:3]


def _places(generator: Generator) -> np.ndarray:
    shape, axes = generator.grid.shape, separable_axes(generator)
    places = np.moveaxis(np.arange(prod(shape)).reshape(shape), axes, range(len(axes)))
    return np.ascontiguousarray(places.reshape(*[*places.shape[: len(axes)], 1, 1][:3], -1))


@kernel()
def _fronts(
    starts: np.ndarray, children: np.ndarray, out: Any, into: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Each front's nodes, end to end: its own, then the later ones that they are linked to."""
    seen, nodes, edges, waiting = np.full(starts[-1], -1), [0 for _ in range(0)], [0], [0]
    for front in range(children.size):
        first, last = starts[front], starts[front + 1]
        linked = list(out[1][out[0][first] : out[0][last]].astype(np.int64))
        linked += list(into[1][into[0][first] : into[0][last]].astype(np.int64))
        for _ in range(children[front]):
            child = waiting.pop()
            linked += nodes[edges[child] : edges[child + 1]]
        nodes += list(range(first, last))
        for node in linked:
            if node >= last and seen[node] != front:
                seen[node] = front
                nodes.append(node)
        edges.append(len(nodes))
        waiting.append(front)
    return np.array(nodes), np.array(edges)


@kernel(fastmath={"contract", "reassoc"})
def _total(values: np.ndarray) -> float:
    total = 0.0
    for k in range(values.size):
        total += values[k]
    return total


@kernel(fastmath={"contract"})
def _add(target: np.ndarray, weight: float, source: np.ndarray) -> None:
    for k in range(target.size):
        target[k] += weight * source[k]


@kernel(error_model="numpy")
def _remove(rates: np.ndarray, least: np.ndarray, pivots: np.ndarray) -> None:
    """Remove a front's own nodes; their rows become chances. The last column is the leak."""
    own, size = pivots.size, rates.shape[0]
    for k in range(own):
        row = rates[k]
        for j in range(k):
            if row[j]:
                _add(row[j + 1 :], row[j], rates[j, j + 1 :])
        pivots[k] = _total(row[k + 1 :])
        if pivots[k] <= least[k]:
            pivots[k], row[k + 1 :], row[size] = 0.0, 0.0, 1.0
        else:
            row[k + 1 :] /= pivots[k]
    for i in range(own, size):
        for j in range(own - 1):
            if rates[i, j]:
                _add(rates[i, j + 1 : own], rates[i, j], rates[j, j + 1 : own])
    if 0 < own < size:
        passed = np.ascontiguousarray(rates[own:, :own]) @ np.ascontiguousarray(rates[:own, own:])
        for i in range(own, size):
            _add(rates[i, own:], 1.0, passed[i - own])


@kernel()
def _factor(
    tree: Any, children: np.ndarray, out: Any, into: Any, leak: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's pivot, and over its front's later nodes, its chances out and their rates in."""
    starts, nodes, edges, offsets = tree
    pivots, ahead, behind = np.empty(leak.size), np.empty(offsets[-1]), np.empty(offsets[-1])
    place, waiting = np.empty(leak.size, np.int64), [(nodes[:0], np.empty((0, 1))[:, 1:])]
    for front in range(children.size):
        first, last, members = (
            starts[front],
            starts[front + 1],
            nodes[edges[front] : edges[front + 1]],
        )
        own, size = last - first, members.size
        place[members] = np.arange(size)
        rates = np.zeros((size, size + 1))
        for node in range(first, last):
            rates[node - first, size] = leak[node]
            for k in range(out[0][node], out[0][node + 1]):
                if out[1][k] >= first:
                    rates[node - first, place[out[1][k]]] = out[2][k]
            for k in range(into[0][node], into[0][node + 1]):
                if into[1][k] >= last:
                    rates[place[into[1][k]], node - first] = into[2][k]
        for _ in range(children[front]):
            theirs, passed = waiting.pop()
            here = np.append(place[theirs], size)
            for i in range(theirs.size):
                row = rates[here[i]]
                for j in range(here.size):
                    row[here[j]] += passed[i, j]
        _remove(rates, least[first:last], pivots[first:last])
        for k in range(own):
            start = offsets[first + k] - k - 1
            for j in range(k + 1, size):
                ahead[start + j], behind[start + j] = rates[k, j], rates[j, k]
        waiting.append((members[own:], rates[own:, own:]))
    return pivots, ahead, behind


@kernel(error_model="numpy")
def _pass_on(tree: Any, weights: np.ndarray, divisors: np.ndarray, values: np.ndarray) -> None:
    """The forward substitution: each node hands its share to the later nodes of its front."""
    starts, nodes, edges, offsets = tree
    for front in range(starts.size - 1):
        for node in range(starts[front], starts[front + 1]):
            values[node] /= divisors[node]
            shift = edges[front + 1] - offsets[node + 1]
            for k in range(offsets[node], offsets[node + 1]):
                values[nodes[k + shift]] += weights[k] * values[node]


@kernel(error_model="numpy")
def _gather(
    tree: Any, weights: np.ndarray, divisors: np.ndarray, values: np.ndarray, rescale: bool
) -> None:
    """The back substitution. With `rescale`, values keep their ratios and stay finite."""
    starts, nodes, edges, offsets = tree
    for front in range(starts.size - 2, -1, -1):
        for node in range(starts[front + 1] - 1, starts[front] - 1, -1):
            total, shift = values[node], edges[front + 1] - offsets[node + 1]
            for k in range(offsets[node], offsets[node + 1]):
                total += weights[k] * values[nodes[k + shift]]
            values[node] = total / divisors[node] if total else 0.0
            if rescale and values[node] > 1e6:
                values[node:] /= values[node]


class Elimination:
    """The factors of discount - A on the nodes where the process goes on."""

    def __init__(
        self, generator: Generator, discount: float | np.ndarray, stops: np.ndarray
    ) -> None:
        if stops.size > MAX_DIRECT_NODES:
            raise NotConverged(
                f"The iteration stalled, and a direct solve is limited to {MAX_DIRECT_NODES:,} "
                "nodes. Use a smaller grid."
            )
        self.shape = generator.grid.shape
        self.order, starts, children = _dissect(_places(generator), stops.flatten())
        jumps = generator.matrix()
        jumps.setdiag(0)
        jumps.eliminate_zeros()
        leaving = jumps[self.order]
        self.to_stops = leaving.multiply(stops.reshape(1, -1)).tocsr()
        inner = leaving[:, self.order]
        out, into = (
            (x.indptr.astype(np.int64), x.indices.astype(np.int64), x.data)
            for x in (inner, inner.tocsc())
        )
        nodes, edges = _fronts(starts, children, out, into)
        later = np.repeat(np.diff(edges) + starts[:-1], np.diff(starts)) - np.arange(starts[-1]) - 1
        self.tree = starts, nodes, edges, np.append(0, np.cumsum(later))
        discount = np.broadcast_to(discount, self.shape).ravel()[self.order]
        leak, least = discount + self.to_stops.sum(axis=1), NO_WAY_OUT * leaving.sum(axis=1)
        self.pivots, self.ahead, self.behind = _factor(self.tree, children, out, into, leak, least)
        self.ones = np.ones_like(self.pivots)

    @property
    def closed_classes(self) -> int:
        """The number of sets of nodes that the process never leaves."""
        return int(np.count_nonzero(self.pivots == 0))

    def _placed(self, values: np.ndarray, elsewhere: np.ndarray) -> np.ndarray:
        elsewhere[self.order] = values
        return elsewhere.reshape(self.shape)

    def values(self, payoff: np.ndarray, on_stopping: np.ndarray) -> np.ndarray:
        """v, from the flow where the process goes on and from what it gets where it stops."""
        found = payoff.ravel()[self.order] + self.to_stops @ on_stopping.ravel()
        _pass_on(self.tree, self.behind, self.pivots, found)
        _gather(self.tree, self.ahead, self.ones, found, False)
        return self._placed(found, on_stopping.flatten())

    def masses(self, source: np.ndarray) -> np.ndarray:
        """The masses that a source keeps up; not finite if some of it never leaves."""
        found = source.ravel()[self.order]
        _pass_on(self.tree, self.ahead, self.ones, found)
        _gather(self.tree, self.behind, self.pivots, found, False)
        return self._placed(found, np.zeros(source.size))

    def invariant_masses(self) -> np.ndarray:
        """The invariant distribution of a chain with one closed class."""
        found = 1.0 * (self.pivots == 0)
        _gather(self.tree, self.behind, self.pivots + found, found, True)
        return self._placed(found / found.sum(), np.zeros(found.size))
