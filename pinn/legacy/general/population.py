"""A quadrature rule for the agents who stay: points inside the box, and on each atom."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...core.jets import Jet
from ...core.network import Weights
from ...core.recipe import to_numpy
from ...declared.sites import Points, mesh
from . import choices
from .space import Motion, Place
from .splines import points_between
from .value import GeneralValue

STEEPNESS = 3.0
LAYER = np.array([0, 0.003, 0.012, 0.05, 0.2])
"""Where a line is cut again beside an exit boundary or a turn, in steps of its own."""


class Cohort(NamedTuple):
    """Points of one kind. Arrays have the regimes along their first axis."""

    place: Place
    kind: int
    """Zero inside the box, and from one on for the model's atoms."""
    sizes: np.ndarray
    """What each point stands for; zero where there can be no mass."""
    given: dict[str, np.ndarray]
    """v, its derivatives and the controls."""
    motion: Motion
    presence: Jet
    """A smooth function that is positive where agents stay, and zero where they exit."""


def _presence(value: GeneralValue, weights: Weights, level: Jet) -> Jet:
    if value.space.count > 1:
        return (level.positive_part() * STEEPNESS).tanh()
    steepness = STEEPNESS / 2
    if weights["size"]:
        # It is exactly one on an end where agents stay, so that a test function keeps its slope.
        ends = value.level(weights, Place(value.space, value.space.corners())).value
        steepness = max([steepness, *(1 / ends[ends > 0.03]).tolist()])
    rest = (1 - level.positive_part() * steepness).positive_part()
    return 1 - rest * rest * rest


def cohort(
    value: GeneralValue, weights: Weights, points: Points, sizes: np.ndarray, kind: int = 0
) -> Cohort:
    model, reading = value.model, value.read(weights, Place(value.space, points))
    place, motion, presence = reading.place, reading.motion, reading.v * 0.0 + 1.0
    if weights["size"]:
        presence = _presence(value, weights, value.level(weights, place))
    elif value.exits:
        surplus = (reading.v - place.exit_value).positive_part() * ~value.exit_set(weights, reading)
        presence = _presence(value, weights, surplus * (5 / value.with_level(weights)["size"]))
    sizes = sizes * (to_numpy(presence.value) > 0)
    if kind:
        state, side = list(model.atoms.values())[kind - 1]
        axis = model.dimensions.index(state)
        if model.constrains(state, side):
            motion = choices.on_constraint(place, reading.v, value.space.farthest, axis, side)[0]
        sizes = sizes * ((1 - 2 * side) * motion.drift[axis] <= 0)
        motion.drift[axis] = np.zeros(place.shape)
    given = value.space.named(reading.v) | motion.controls
    return Cohort(place, kind, sizes, given, motion, presence)


def _cuts(
    test: Callable[[Points], np.ndarray],
    edges: np.ndarray,
    across: Sequence[np.ndarray],
    layer: np.ndarray,
) -> np.ndarray:
    """For each line along the first state, more edges: where a test turns, in any regime."""
    lines = across[0].size if across else 1

    def stays(x: np.ndarray, line: np.ndarray) -> np.ndarray:
        return test([x, *(y[line] for y in across)])

    on_edges = stays(np.tile(edges, lines), np.repeat(np.arange(lines), edges.size))
    regime, line, k = np.nonzero(np.diff(on_edges.reshape(-1, lines, edges.size)))
    rises = on_edges.reshape(-1, lines, edges.size)[regime, line, k + 1]
    outer, inner = edges[k + ~rises], edges[k + rises]
    step = inner - outer
    for _ in range(11 * bool(k.size)):
        inside = stays(middle := (outer + inner) / 2, line)[regime, np.arange(k.size)]
        outer, inner = np.where(inside, outer, middle), np.where(inside, middle, inner)
    counts = np.bincount(line, minlength=lines)
    found = np.full((lines, counts.max(), layer.size), edges[0])
    for own in np.flatnonzero(counts):
        found[own, : counts[own]] = inner[line == own, None] + step[line == own, None] * layer
    return found.reshape(lines, -1).clip(edges[0], edges[-1])


def _subdivided(value: GeneralValue, weights: Weights, edges: Sequence[np.ndarray]) -> np.ndarray:
    """The second state's edges, with more where the exit boundary runs along the first."""
    level = value.level(weights, Place(value.space, mesh(edges)))
    presence = to_numpy(_presence(value, weights, level).value).reshape(-1, edges[1].size)
    counts = np.ceil(40 * np.abs(np.diff(presence)).mean(axis=0)).clip(1, 6).astype(int)
    return np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), edges[1])


def _product(rules: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[list[np.ndarray], np.ndarray]:
    """The points and weights of a tensor rule."""
    if not rules:
        return [], np.ones(1)
    return mesh([x for x, _ in rules]), np.prod(mesh([x for _, x in rules]), axis=0)


def population(
    value: GeneralValue,
    weights: Weights,
    edges: Sequence[np.ndarray],
    order: int,
    everywhere: bool = False,
    more: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> list[Cohort]:
    """By Gauss's rule of this order between the edges along each state.

    `everywhere` gives the inside alone, and with the places where agents exit. `more` has the
    points and weights along any further axis.
    """
    space, model = value.space, value.model
    if space.count > 1 and weights["size"] and not more:
        edges = [edges[0], _subdivided(value, weights, edges)]
    pairs = zip(space.gradings, edges, strict=False)
    rules = [*(points_between(grading, x, order) for grading, x in pairs), *more]
    across, widths = _product(rules[1:])
    lines = np.tile(edges[0], (widths.size, 1))

    def stays(points: Points) -> np.ndarray:
        return to_numpy(value.level(weights, Place(space, points)).value) > 0

    def rises(points: Points) -> np.ndarray:
        return value.read(weights, Place(space, points)).motion.drift[0] > 0

    if weights["size"]:
        lines = np.sort(np.hstack([lines, _cuts(stays, edges[0], across, LAYER)]))
    if space.still[: space.count] == [True]:
        # Where the drift turns, the density ends, and may be infinite.
        turns = _cuts(rises, edges[0][1:-1], across, np.append(LAYER, -LAYER))
        lines = np.sort(np.hstack([lines, turns]))
    x, lengths = points_between(space.gradings[0], lines, order)
    points, sizes = (
        [x.ravel(), *(y.repeat(x.shape[1]) for y in across)],
        (lengths * widths[:, None]).ravel(),
    )
    keep = sizes > 0
    if weights["size"] and not everywhere:
        keep &= stays(points).any(axis=0)
        keep[np.argmax(sizes)] = True
    found = [cohort(value, weights, [x[keep] for x in points], sizes[keep])]
    if everywhere:
        return [found[0]._replace(sizes=np.broadcast_to(sizes[keep], found[0].place.shape))]
    for kind, (state, side) in enumerate(model.atoms.values(), 1):
        axis = model.dimensions.index(state)
        points, sizes = _product([*rules[:axis], *rules[axis + 1 :]])
        points.insert(axis, np.full(sizes.size, model.box[state][side]))
        found.append(cohort(value, weights, points, sizes, kind))
    return found
