"""What a declared model's solution holds, as both families of solvers write it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..contract import Answer
from ..quadrature import cumulative, means, trapezoid_weights
from ..sharing import along_axes, projection, sharing
from .diffusion import Diffusion
from .functions import Points
from .moments import Beside, moments_of, on_nodes
from .parts import Point

IF_MEANT = "Widen the range; or if the wall is part of the model, declare that end as {}."


def named(model: Diffusion, axes: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    return dict(zip(model.dimensions, axes, strict=True))


def given_fields(model: Diffusion, axes: Sequence[np.ndarray], fields: Points) -> Points:
    """v and the controls, with any derivatives that a moment or a definition takes."""
    found = {name: fields[name] for name in ("v", *model.controls)}
    needs = [x for role, x in model.scope.needs.items() if role.startswith(("moments", "define"))]
    for name in model.derivatives.keys() & set[str]().union(*needs):
        found[name] = fields["v"]
        for axis in model.derivatives[name]:
            found[name] = np.gradient(found[name], axes[axis], axis=axis, edge_order=2)
    return found


def entrants(
    model: Diffusion, axes: Sequence[np.ndarray], projections: Sequence[Any] | None = None
) -> np.ndarray | None:
    """The flow of entrants that each node stands for."""
    if isinstance(model.entry, Point):
        at, rate = model.entry_point()
        shares = [sharing(x, np.array([at[state]])) for state, x in named(model, axes).items()]
        return along_axes(shares, np.full([1] * len(axes), rate))
    if model.entry is None:
        return None
    points, matrices = zip(*(projections or map(projection, axes)), strict=True)
    return along_axes(matrices, model.on_grid("entry", points))


def entrant_value(entering: np.ndarray | None, v: np.ndarray) -> dict[str, float]:
    if entering is None or not entering.any():
        return {}
    return {"entrant_value": float((entering * v).sum() / entering.sum())}


def totals(
    model: Diffusion, beside: Beside, masses: np.ndarray, fields: Points
) -> dict[str, float]:
    """The mass, the mean of each state, and the model's own moments."""
    given = given_fields(model, list(beside.axes.values()), fields)
    own = moments_of(model.scope, model.moments, beside, masses, given, model.atoms.values())
    return {"mass": masses.sum()} | means(beside.axes, masses) | {k: x.mean for k, x in own.items()}


def constants(model: Diffusion) -> dict[str, float]:
    roles = model.scope.definitions
    return {name: float(model.scope.finite(roles[name], {})) for name in model.constants}


def _definitions(model: Diffusion, beside: Beside, given: Points) -> dict[str, np.ndarray]:
    """Where one is not finite on a node, it is read beside it; failing that, it is NaN."""
    found, scope = {}, model.scope
    for name, role in model.narrow_definitions.items():
        if scope.needs[role]:
            values = scope.evaluate(role, {**beside.nodes, **given})
            if not (finite := np.isfinite(values)).all():
                values = np.where(finite, values, beside(scope, role, given))
            found[name] = np.where(np.isfinite(values), values, np.nan)
    return found


def _distribution(
    model: Diffusion, axes: Sequence[np.ndarray], g: np.ndarray, scalars: Mapping[str, float]
) -> np.ndarray:
    """g_c, which on a lower end already counts the mass that sits there."""
    found = cumulative(g, axes)
    for name, (state, side) in model.atoms.items():
        if not side and scalars.get(name, 0) > 0:
            axis = model.dimensions.index(state)
            along = cumulative(g.take(0, axis), [*axes[:axis], *axes[axis + 1 :]])
            lines = np.moveaxis(found, axis, 0)
            lines[0] = np.minimum(along * scalars[name] / scalars["mass"], lines[1])
    return found


def answer(
    model: Diffusion,
    axes: Sequence[np.ndarray],
    fields: Points,
    scalars: Mapping[str, float],
    missing_density: str | None,
) -> Answer:
    """From v, `exits`, the controls and any g, all on axes in the order of `model.dimensions`."""
    beside, given = Beside(named(model, axes)), given_fields(model, axes, fields)
    found, caveats, spreads = {"v": fields["v"], "exits": fields["exits"].astype(np.int8)}, [], {}
    if (g := fields.get("g")) is not None:
        found |= {"g": g, "g_c": _distribution(model, axes, g, scalars)}
        masses = g * trapezoid_weights(axes)
        moments = moments_of(
            model.scope, model.moments, beside, masses, given, model.atoms.values()
        )
        spreads = {k: x.spread for k, x in moments.items()}
        for state, x in zip(model.dimensions, np.ix_(*axes), strict=True):
            spreads[f"mean_{state}"] = (
                masses * abs(x - scalars[f"mean_{state}"])
            ).sum() / masses.sum()
        caveats = [*pile_ups(model, axes, masses, fields).values(), *_deserted(model)]
        caveats += _beside_cuts(model, axes, masses)
    found |= {name: given[name] for name in model.controls} | _definitions(model, beside, given)
    order = [model.dimensions.index(state) for state in model.states]
    return Answer(
        {state: beside.axes[state] for state in model.states},
        {name: x.transpose(order) for name, x in found.items()},
        {**scalars, **constants(model)},
        caveats,
        missing_density if g is None else None,
        spreads,
    )


def _beside_cuts(model: Diffusion, axes: Sequence[np.ndarray], masses: np.ndarray) -> list[str]:
    """A caveat for each infinite range that is cut where there is still mass."""
    found = []
    for state, side in model.cut_ends:
        x, edge = axes[axis := model.dimensions.index(state)], model.focus_box[state][side]
        is_infinite = model.is_infinite(state, side)
        near = (x - edge) / (x[-side] - edge) > 0.7 if is_infinite else x < 3 * x[0]
        share = masses.compress(near, axis).sum() / masses.sum()
        if share > 1e-4:
            found.append(
                f"The range of {state} is cut at {x[-side]:g}, and {share:.2%} of the mass lies "
                "near that cut, which so decides the density. Widen the focus."
            )
    return found


def _deserted(model: Diffusion) -> list[str]:
    """A caveat for each state with a regime that agents leave and never reach again."""
    found = []
    for state, values in model.regimes.items() if model.entry is None else ():
        leads = model.leads(state)
        if (left := values[(leads & ~leads.T).any(axis=1)]).size:
            found.append(
                f"The regime {state} = {left[0]:g} is never reached again once it is left, so it "
                "holds no mass. If that is not meant, check the rates, from row to column."
            )
    return found


def pile_ups(
    model: Diffusion, axes: Sequence[np.ndarray], masses: np.ndarray, fields: Points
) -> dict[tuple[str, int], str]:
    """A caveat for each plain wall, and each upper constraint, that holds back much mass."""
    found = {}
    for state, side in model.ends:
        ceiling = bool(side) and model.constrains(state, side) and not model.is_cut(state, side)
        if not ceiling and model.declared_end(state, side) != "reflect":
            continue
        x = axes[axis := model.dimensions.index(state)]
        shares = np.moveaxis(masses, axis, 0).reshape(x.size, -1) / masses.sum()
        wall = on_nodes(named(model, [*axes[:axis], x[[-side]], *axes[axis + 1 :]]))
        chosen = {name: fields[name].take([-side], axis) for name in model.controls}
        drift = model.evaluate(f"drift['{state}']", {**wall, **chosen}).ravel()
        inward = slice(None, None, 1 - 2 * side)
        depth = np.abs(x - x[-side])[inward] / np.ptp(x)
        near, both = np.interp([0.05, 0.1], depth, shares.sum(axis=1)[inward].cumsum())
        if ceiling:
            piled = max(2 * near - both, 10 * shares[-1].sum()) > 1e-3
        else:
            piled = (2 * side - 1) * drift @ shares[-side] > 0 and 2 * near - both > 1e-3
        if piled:
            remedy = "Widen the range, unless that limit is part of the model."
            found[state, side] = (
                f"Mass piles up at the wall {state} = {x[-side]:g}, which the drift pushes "
                f"against: {near:.1%} of it lies in the nearest twentieth of the range, so the box "
                f"decides the answer. {remedy if ceiling else IF_MEANT.format('models.Slope(0)')}"
            )
    return found
