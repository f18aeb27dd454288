"""What a solution holds, if the problem has a value function and a density on a grid."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ...models.contract import Answer
from ...models.moments import Beside, moments_of, on_nodes, values_of
from ...models.quadrature import cumulative, means, trapezoid_weights
from ...models.statistics import Law
from ...numerics.projection import along_axes, projection, sharing
from ...problem.form import Problem
from ...problem.operators import leads
from ...problem.prices import spreads_of
from . import statistics

Arrays: TypeAlias = Mapping[str, np.ndarray]

IF_MEANT = "Widen the range; or if the wall is part of the model, declare that end as {}."
MUCH_AT_A_CUT, MUCH_AT_A_WALL = 1e-4, 1e-3
"""Shares of the mass that are worth a warning."""
NEAR_A_CUT = 0.7
"""Of the way from the focus to the cut."""


def named(problem: Problem, axes: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    return dict(zip(problem.dimensions, axes, strict=True))


def given_fields(problem: Problem, axes: Sequence[np.ndarray], fields: Arrays) -> Arrays:
    """v and the controls, with any derivatives that a moment or a definition takes."""
    given, outputs = {name: fields[name] for name in ("v", *problem.controls)}, problem.outputs
    for formula in (*outputs.under_g(), *outputs.definitions.values()):
        for name in (x for x in formula.reads if x in problem.terms and x not in given):
            given[name] = fields["v"]
            for axis in problem.terms[name].axes:
                given[name] = np.gradient(given[name], axes[axis], axis=axis, edge_order=2)
    return given


def entrants(
    problem: Problem, axes: Sequence[np.ndarray], projections: Sequence[Any] | None = None
) -> np.ndarray | None:
    """The flow of entrants that each node stands for."""
    if problem.process.entry is None:
        return None
    found = np.zeros([x.size for x in axes])
    for at, rate in problem.entry_points():
        shares = [sharing(x, np.array([at[state]])) for state, x in named(problem, axes).items()]
        found += along_axes(shares, np.full([1] * len(axes), rate))
    if density := problem.entry_density:
        points, matrices = zip(*(projections or map(projection, axes)), strict=True)
        found += along_axes(matrices, problem.on_grid(density, points))
    return found


def entrant_value(entering: np.ndarray | None, v: np.ndarray) -> dict[str, float]:
    if entering is None or not entering.any():
        return {}
    return {"entrant_value": float((entering * v).sum() / entering.sum())}


def totals(
    problem: Problem, beside: Beside, masses: np.ndarray, fields: Arrays
) -> dict[str, float]:
    """The mass, the mean of each state, and the model's own moments."""
    given = given_fields(problem, list(beside.axes.values()), fields)
    own = moments_of(problem.integrands(), beside, masses, given, problem.outputs.atoms.values())
    return {"mass": masses.sum()} | means(beside.axes, masses) | {k: x.mean for k, x in own.items()}


def integrands(
    problem: Problem, beside: Beside, masses: np.ndarray, fields: Arrays
) -> dict[str, np.ndarray]:
    """At the nodes, the function behind each mean: the states, and the model's own moments."""
    given = given_fields(problem, list(beside.axes.values()), fields)
    atoms = problem.outputs.atoms.values()
    own = {k: values_of(x, beside, masses, given, atoms) for k, x in problem.integrands().items()}
    return {f"mean_{state}": x for state, x in beside.nodes.items()} | own


def laws(
    problem: Problem,
    beside: Beside,
    masses: np.ndarray,
    fields: Arrays,
    names: Collection[str] | None = None,
    means: Mapping[str, float] = {},
) -> dict[str, Law]:
    """As `statistics.laws_of`, from v and the controls."""
    given = given_fields(problem, list(beside.axes.values()), fields)
    return statistics.laws_of(problem, beside, masses, given, names, means)


def under_g(
    problem: Problem, axes: Sequence[np.ndarray], fields: Arrays, scalars: Mapping[str, float]
) -> Answer:
    """A solution's fields with its prices, as the statistics of a given g take them."""
    prices = {name: float(problem.values[name]) for name in problem.prices}
    return Answer(named(problem, axes), fields, {**scalars, **prices})


def statistics_of(
    problem: Problem, answer: Answer, means: Mapping[str, float] = {}
) -> dict[str, float]:
    """All but the MPCs."""
    given = Beside(answer.axes), answer.masses(), answer.fields
    return statistics.of_laws(problem, laws(problem, *given, means=means))


def completed(problem: Problem, scalars: Mapping[str, float]) -> dict[str, float]:
    """With the definitions that are single numbers, and the derived moments."""
    found = {**scalars, **{k: problem.number(x) for k, x in problem.outputs.constants.items()}}
    return found | statistics.derived(problem, found)


def _definitions(problem: Problem, beside: Beside, given: Arrays) -> dict[str, np.ndarray]:
    """Where one is not finite on a node, it is read beside it; failing that, it is NaN."""
    fields = {}
    for name, formula in problem.outputs.definitions.items():
        values = problem.evaluate(formula, {**beside.nodes, **given})
        if not (finite := np.isfinite(values)).all():
            values = np.where(finite, values, beside(partial(problem.evaluate, formula), given))
        fields[name] = np.where(np.isfinite(values), values, np.nan)
    return fields


def _distribution(
    problem: Problem, axes: Sequence[np.ndarray], g: np.ndarray, scalars: Mapping[str, float]
) -> np.ndarray:
    """g_c, which on a lower end already counts the mass that sits there."""
    distribution = cumulative(g, axes)
    for name, (state, side) in problem.outputs.atoms.items():
        if not side and scalars.get(name, 0) > 0:
            axis = problem.dimensions.index(state)
            along = cumulative(g.take(0, axis), [*axes[:axis], *axes[axis + 1 :]])
            lines = np.moveaxis(distribution, axis, 0)
            lines[0] = np.minimum(along * scalars[name] / scalars["mass"], lines[1])
    return distribution


def answer(
    problem: Problem,
    axes: Sequence[np.ndarray],
    fields: Arrays,
    scalars: Mapping[str, float],
    missing_density: str | None,
    body: np.ndarray | float = 1.0,
) -> Answer:
    """From v, `exits`, the controls and any g, all on axes in the order of `problem.dimensions`.

    `body` weighs the nodes where the moments' spreads are measured. It is zero in a fat tail.
    """
    beside, given = Beside(named(problem, axes)), given_fields(problem, axes, fields)
    own, caveats, spreads = {"v": fields["v"], "exits": fields["exits"].astype(np.int8)}, [], {}
    reasons = {}
    if (g := fields.get("g")) is not None:
        own |= {"g": g, "g_c": _distribution(problem, axes, g, scalars)}
        masses, atoms = g * trapezoid_weights(axes), problem.outputs.atoms.values()
        inner = masses * body
        moments = moments_of(problem.integrands(), beside, inner, given, atoms)
        spreads = {name: x.spread for name, x in moments.items()}
        for state, x in zip(problem.dimensions, np.ix_(*axes), strict=True):
            distances = abs(x - (inner * x).sum() / inner.sum())
            spreads[f"mean_{state}"] = (inner * distances).sum() / inner.sum()
        caveats = [*pile_ups(problem, axes, masses, fields).values(), *_deserted(problem)]
        caveats += _beside_cuts(problem, axes, masses)
        distributions = statistics.laws_of(problem, beside, inner, given)
        spreads |= statistics.spreads_of(distributions, problem)
        reasons = statistics.reasons_of(problem, distributions)
    scalars = completed(problem, scalars)
    spreads |= spreads_of(problem) | statistics.spreads_of_derived(problem, scalars, spreads)
    own |= {name: given[name] for name in problem.controls} | _definitions(problem, beside, given)
    own |= {x: fields[x] for jump in problem.process.landing for x in jump.fields.values()}
    own |= {x.name: fields[x.name].astype(np.int8) for x in problem.process.actions}
    declared = [x for x in problem.outline.states if x in problem.dimensions]
    order = [problem.dimensions.index(state) for state in declared]
    return Answer(
        {state: beside.axes[state] for state in declared},
        {name: x.transpose(order) for name, x in own.items()},
        scalars,
        caveats,
        missing_density if g is None else None,
        {name: x for name, x in spreads.items() if name in scalars},
        reasons={k: x for k, x in reasons.items() if np.isnan(scalars.get(k, 0.0))},
    )


def _beside_cuts(problem: Problem, axes: Sequence[np.ndarray], masses: np.ndarray) -> list[str]:
    """A caveat for each infinite range that is cut where there is still mass."""
    caveats = []
    for axis, side, end in problem.cut_ends:
        x, edge = axes[axis], problem.intervals[axis].focus[side]
        near = (x - edge) / (x[-side] - edge) > NEAR_A_CUT if end.is_infinite else x / x[-side] < 3
        if (share := masses.compress(near, axis).sum() / masses.sum()) > MUCH_AT_A_CUT:
            caveats.append(
                f"The range of {problem.states[axis]} is cut at {x[-side]:g}, and {share:.2%} of "
                "the mass lies near that cut, which so decides the density. Widen the focus."
            )
    return caveats


def _deserted(problem: Problem) -> list[str]:
    """A caveat for each state with a regime that agents leave and never reach again."""
    caveats = []
    for state, values in problem.regimes.items() if problem.process.entry is None else ():
        reaches = leads(problem, state)
        if (left := values[(reaches & ~reaches.T).any(axis=1)]).size:
            caveats.append(
                f"The regime {state} = {left[0]:g} is never reached again once it is left, so it "
                "holds no mass. If that is not meant, check the rates, from row to column."
            )
    return caveats


def pile_ups(
    problem: Problem, axes: Sequence[np.ndarray], masses: np.ndarray, fields: Arrays
) -> dict[tuple[int, int], str]:
    """A caveat for each plain wall, and each ceiling, that holds back much mass.

    That is the mass in the nearest twentieth of the range, less that in the next. A ceiling is a
    constraint toward which v rises, as it does toward the most wealth. A borrowing limit is none.
    """
    caveats = {}
    for axis, side, end in problem.ends:
        rise = fields["v"].take(-side, axis) - fields["v"].take(1 - 3 * side, axis)
        is_ceiling = end.kind == "constraint" and not end.is_cut and rise.sum() > 0
        if not is_ceiling and end.named != "reflect":
            continue
        x, inward = axes[axis], slice(None, None, 1 - 2 * side)
        shares = masses.swapaxes(0, axis).reshape(x.size, -1) / masses.sum()
        depth = np.abs(x - x[-side])[inward] / np.ptp(x)
        near, both = np.interp([0.05, 0.1], depth, shares.sum(axis=1)[inward].cumsum())
        if is_ceiling:
            is_piled = max(2 * near - both, 10 * shares[-side].sum()) > MUCH_AT_A_WALL
        else:
            wall = on_nodes(named(problem, [*axes[:axis], x[[-side]], *axes[axis + 1 :]]))
            chosen = {name: fields[name].take([-side], axis) for name in problem.controls}
            drift = problem.checked(problem.process.drift[axis], {**wall, **chosen})
            is_pushed = (2 * side - 1) * (drift * masses.take([-side], axis)).sum() > 0
            is_piled = is_pushed and 2 * near - both > MUCH_AT_A_WALL
        if is_piled:
            remedy = "Widen the range, unless that limit is part of the model."
            caveats[axis, side] = (
                f"Mass piles up at the wall {problem.states[axis]} = {x[-side]:g}, which the drift "
                f"pushes against: {near:.1%} of it lies in the nearest twentieth of the range, so "
                "the box decides the answer. "
                + (remedy if is_ceiling else IF_MEANT.format("models.Slope(0)"))
            )
    return caveats
