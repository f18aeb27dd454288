"""The means of a declaration's functions under a distribution on a grid."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from ..quadrature import Discrete
from .functions import Points, Scope, require_everywhere

NUDGE = 1e-6
"""The share of a step by which a function is read beside a node."""


class Moment(NamedTuple):
    mean: float
    spread: float
    """The mean distance from the mean."""


def moment_role(name: str) -> str:
    return f"moments['{name}']"


def on_nodes(axes: Mapping[str, np.ndarray]) -> Points:
    return dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))


def _corners(axes: Mapping[str, np.ndarray]) -> Iterator[tuple[Points, np.ndarray]]:
    """Points just beside the nodes, on each side in turn, and each side's share of its cell."""
    sides = []
    for x in axes.values():
        steps = x[1:] - x[:-1]
        behind, ahead = np.append(steps[0], -steps), np.append(steps, -steps[-1])
        width = np.abs(behind) + np.abs(ahead)
        both = [(x + NUDGE * step, np.abs(step) / width) for step in (behind, ahead)]
        sides.append([(x, np.ones(x.size))] if isinstance(x, Discrete) else both)
    for corner in product(*sides):
        moved, shares = zip(*corner, strict=True)
        yield on_nodes(dict(zip(axes, moved, strict=True))), reduce(np.multiply.outer, shares)


class Beside:
    """Reads functions just beside each node. On a jump, each side counts by its share."""

    def __init__(self, axes: Mapping[str, np.ndarray]) -> None:
        self.axes = axes

    @cached_property
    def nodes(self) -> Points:
        return on_nodes(self.axes)

    @cached_property
    def corners(self) -> list[tuple[Points, np.ndarray]]:
        return list(_corners(self.axes))

    def __call__(self, scope: Scope, role: str, given: Points) -> np.ndarray:
        parts = (share * scope.evaluate(role, {**at, **given}) for at, share in self.corners)
        return reduce(np.add, parts)


def moments_of(
    scope: Scope,
    names: Iterable[str],
    beside: Beside,
    masses: np.ndarray,
    given: Points,
    atoms: Collection[tuple[str, int]],
    strict: bool = True,
) -> dict[str, Moment]:
    """Those of the moments that the `given` fields allow. If `strict`, each must be finite."""
    found, shares, axes = {}, masses / masses.sum(), beside.axes
    for name in names:
        role = moment_role(name)
        if scope.needs[role] <= {*axes, *given}:
            values = beside(scope, role, given)
            # An atom sits on the end itself, and not beside it.
            for state, side in atoms if scope.needs[role] & axes.keys() else ():
                end = (slice(None),) * list(axes).index(state) + (-side,)
                if masses[end].any():
                    at = {name: x[(*end, None)] for name, x in {**beside.nodes, **given}.items()}
                    exact = scope.evaluate(role, at).reshape(masses[end].shape)
                    values[end] = np.where(np.isfinite(exact), exact, values[end])
            values[~np.isfinite(values) & (shares < 1e-14)] = 0
            if strict and not np.isfinite(values).all():
                require_everywhere(np.isfinite(values), role, values, beside.nodes)
            mean = float((shares * values).sum())
            found[name] = Moment(mean, float((shares * np.abs(values - mean)).sum()))
    return found
