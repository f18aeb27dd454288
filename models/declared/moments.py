"""The means of a declaration's functions under a distribution on a grid."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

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


def around_nodes(
    scope: Scope, role: str, axes: Mapping[str, np.ndarray], given: Points
) -> np.ndarray:
    """A function just beside each node. On a jump, each side counts by its share of the cell."""
    total = np.zeros([x.size for x in axes.values()])
    for corner in np.ndindex(*[2] * len(axes)):
        moved, weight = {}, np.ones(())
        for (state, x), side in zip(axes.items(), corner, strict=True):
            steps = np.pad(np.diff(x), 1, "edge")
            behind, ahead = -steps[:-1], steps[1:].copy()
            behind[0], ahead[-1] = ahead[0], behind[-1]
            moved[state] = x + NUDGE * (behind, ahead)[side]
            share = np.abs((behind, ahead)[side]) / (np.abs(behind) + np.abs(ahead))
            weight = np.multiply.outer(weight, share)
        total += weight * scope.evaluate(role, {**on_nodes(moved), **given})
    return total


def moments_of(
    scope: Scope,
    names: Iterable[str],
    axes: Mapping[str, np.ndarray],
    masses: np.ndarray,
    given: Points,
    strict: bool = True,
) -> dict[str, Moment]:
    """Those of the moments that the `given` fields allow. If `strict`, each must be finite."""
    found, shares = {}, masses / masses.sum()
    for name in names:
        role = moment_role(name)
        if scope.needs[role] <= {*axes, *given}:
            values = around_nodes(scope, role, axes, given)
            values[~np.isfinite(values) & (shares < 1e-14)] = 0
            if strict and not np.isfinite(values).all():
                require_everywhere(np.isfinite(values), role, values, on_nodes(axes))
            mean = float((shares * values).sum())
            found[name] = Moment(mean, float((shares * np.abs(values - mean)).sum()))
    return found
