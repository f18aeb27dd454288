"""What a declared model's solution holds, as both families of solvers write it."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..contract import Answer
from ..quadrature import cumulative, means, trapezoid_weights
from .diffusion import Diffusion
from .moments import Moment, around_nodes, moments_of, on_nodes

IF_MEANT = "Widen the range; or if the wall is part of the model, declare that end as {}."


def _named(model: Diffusion, axes: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    return dict(zip(model.states, axes, strict=True))


def _moments(
    model: Diffusion, axes: Sequence[np.ndarray], masses: np.ndarray, v: np.ndarray
) -> dict[str, Moment]:
    return moments_of(model.scope, model.moments, _named(model, axes), masses, {"v": v})


def totals(
    model: Diffusion, axes: Sequence[np.ndarray], masses: np.ndarray, v: np.ndarray
) -> dict[str, float]:
    """The mass, the mean of each state, and the model's own moments."""
    own = {name: each.mean for name, each in _moments(model, axes, masses, v).items()}
    return {"mass": masses.sum()} | means(_named(model, axes), masses) | own


def constants(model: Diffusion) -> dict[str, float]:
    roles = model.scope.definitions
    return {name: float(model.scope.finite(roles[name], {})) for name in model.constants}


def _definitions(
    model: Diffusion, axes: Mapping[str, np.ndarray], v: np.ndarray
) -> dict[str, np.ndarray]:
    """Where one is not finite on a node, it is read beside it; failing that, it is NaN."""
    found, scope = {}, model.scope
    for name, role in scope.definitions.items():
        if scope.needs[role]:
            values = scope.evaluate(role, {**on_nodes(axes), "v": v})
            if not (finite := np.isfinite(values)).all():
                values = np.where(finite, values, around_nodes(scope, role, axes, {"v": v}))
            found[name] = np.where(np.isfinite(values), values, np.nan)
    return found


def answer(
    model: Diffusion,
    axes: Sequence[np.ndarray],
    *,
    v: np.ndarray,
    g: np.ndarray | None,
    exits: np.ndarray,
    scalars: Mapping[str, float],
    missing_density: str | None,
) -> Answer:
    named, fields = _named(model, axes), {"v": v, "exits": exits.astype(np.int8)}
    defined, scalars = _definitions(model, named, v), {**scalars, **constants(model)}
    if g is None:
        return Answer(named, fields | defined, scalars, missing_density=missing_density)
    masses = g * trapezoid_weights(axes)
    return Answer(
        named,
        fields | {"g": g, "g_c": cumulative(g, axes)} | defined,
        scalars,
        list(pile_ups(model, axes, masses).values()),
        spreads={name: each.spread for name, each in _moments(model, axes, masses, v).items()},
    )


def pile_ups(
    model: Diffusion, axes: Sequence[np.ndarray], masses: np.ndarray
) -> dict[tuple[str, int], str]:
    """A caveat for each plain wall that the drift presses a thousandth of the mass against."""
    found = {}
    for axis, (state, x) in enumerate(zip(model.states, axes, strict=True)):
        shares = np.moveaxis(masses, axis, 0).reshape(x.size, -1) / masses.sum()
        for side in (side for side in (0, 1) if model.declared_end(state, side) == "reflect"):
            wall = [each[[-side]] if k == axis else each for k, each in enumerate(axes)]
            drift = model.on_grid(f"drift['{state}']", wall).ravel()
            inward = slice(None, None, 1 - 2 * side)
            depth = np.abs(x - x[-side])[inward] / np.ptp(x)
            near, both = np.interp([0.05, 0.1], depth, shares.sum(axis=1)[inward].cumsum())
            if (2 * side - 1) * drift @ shares[-side] > 0 and 2 * near - both > 1e-3:
                found[state, side] = (
                    f"Mass piles up at the wall {state} = {x[-side]:g}, which the drift pushes "
                    f"against: {near:.1%} of it lies in the nearest twentieth of the range, so "
                    f"the box decides the answer. {IF_MEANT.format('models.Slope(0)')}"
                )
    return found
