"""The means of a declaration's functions under a distribution on a grid."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from .declared.functions import Points, Scope, require_everywhere
from .quadrature import Discrete

NUDGE = 1e-6
"""The share of a step by which a function is read beside a node."""


NO_MASS = 1e-14
"""On a node with less than this share of the mass, a function need not be finite."""


class Integrand(NamedTuple):
    """The function whose mean a moment is."""

    reads: Collection[str]
    """The states, fields and controls that it depends on."""
    at: Callable[[Points], np.ndarray]
    is_polynomial: bool = False
    """Then it has no jump and no pole, and is read on the nodes themselves."""


class Moment(NamedTuple):
    mean: float
    spread: float
    """The mean distance from the mean."""


def moment_role(name: str) -> str:
    return f"moments['{name}']"


def integrands_in(scope: Scope, names: Collection[str]) -> dict[str, Integrand]:
    roles = {name: moment_role(name) for name in names}
    return {k: Integrand(scope.needs[x], partial(scope.evaluate, x)) for k, x in roles.items()}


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

    def __call__(self, function: Callable[[Points], np.ndarray], given: Points) -> np.ndarray:
        return reduce(np.add, (share * function({**at, **given}) for at, share in self.corners))


def values_of(
    integrand: Integrand,
    beside: Beside,
    masses: np.ndarray,
    given: Points,
    atoms: Collection[tuple[str, int]],
) -> np.ndarray:
    """A moment's function at the nodes. It need be finite only where there is mass."""
    (reads, function, is_polynomial), axes = integrand, beside.axes
    values = function({**beside.nodes, **given}) if is_polynomial else beside(function, given)
    # An atom sits on the end itself, and not beside it.
    for state, side in atoms if axes.keys() & reads and not is_polynomial else ():
        end = (slice(None),) * list(axes).index(state) + (-side,)
        if masses[end].any():
            at = {name: x[(*end, None)] for name, x in {**beside.nodes, **given}.items()}
            exact = function(at).reshape(masses[end].shape)
            values[end] = np.where(np.isfinite(exact), exact, values[end])
    if (is_finite := np.isfinite(values)).all():
        return values
    return np.where(is_finite | (masses >= NO_MASS * masses.sum()), values, 0)


def require_finite(name: str, terms: np.ndarray, values: np.ndarray, beside: Beside) -> None:
    """Of the terms of a moment's sum. Its function's `values` show why one is not."""
    require_everywhere(np.isfinite(terms), moment_role(name), values, beside.nodes)


def moments_of(
    integrands: Mapping[str, Integrand],
    beside: Beside,
    masses: np.ndarray,
    given: Points,
    atoms: Collection[tuple[str, int]],
    strict: bool = True,
) -> dict[str, Moment]:
    """Those of the moments that the `given` fields allow. If `strict`, each must be finite."""
    moments, shares = {}, masses / masses.sum()
    for name, integrand in integrands.items():
        if {*integrand.reads} <= {*beside.axes, *given}:
            values = values_of(integrand, beside, masses, given, atoms)
            if strict:
                require_finite(name, values, values, beside)
            mean = float((shares * values).sum())
            moments[name] = Moment(mean, float((shares * np.abs(values - mean)).sum()))
    return moments
