"""A transition's networks on the grid and the dates of a result."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ....data.answers import agents as results
from ....data.answers.dates import cleared_at, over_time, with_steady_states
from ....models.contract import TIME, Answer
from ....models.declared.structure import TERMINAL
from ....models.moments import Beside
from ....models.quadrature import trapezoid_weights
from ....problem import lower
from ....problem.lowering import as_declared
from ....problem.prices import inherited
from ...core.network import Weights
from ...core.recipe import to_numpy
from ...declared.sites import Points
from ..general import output
from ..general.density import Masses
from ..general.population import cohort
from .balance import Start
from .economy import Economy
from .ends import SteadyState

CELLS = {1: [1000], 2: [160, 80]}
STEPS = {1: 96, 2: 40}
SUDDEN = 1e-3
"""A share of the mass that leaves at once, from which time zero gets a second date."""
UNSETTLED = 0.05
"""Below this share of a response, a gap at the horizon may be the networks' own error."""


def _dates(economy: Economy) -> np.ndarray:
    clock = economy.path.clock
    dates = clock.dates(clock.steps(STEPS[economy.value.space.count]))
    return np.union1d(dates, [t for jump in clock.jumps for t in clock.sides(jump)])


def _distribution(
    economy: Economy, weights: Weights, axes: Sequence[np.ndarray], dates: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The masses at the nodes, with the dates after the states; and the totals."""
    density, parts = economy.density, []
    found = np.zeros((*(x.size for x in axes), dates.size, len(density.space.regimes)))
    # A few dates at a time, for the sake of memory.
    for own in np.array_split(dates, dates.size // (12 if len(axes) == 1 else 2)):
        masses = density.masses_at(weights, axes, rule := (own, np.ones(own.size)), 3 - len(axes))
        parts.append(density.totals_at(masses, now := to_numpy(masses(weights)), rule))
        for each, part in zip(masses.cohorts, masses.parted(now), strict=True):
            output.share_out(found, [*axes, dates], each.place.points, part.T)
    totals = {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}
    if density.start and not economy.model.changes_mass:
        scale = density.start.masses.sum() / totals["mass"]
        totals |= {name: totals[name] * scale for name in ("mass", *density.model.atoms)}
    return found, totals


def _at_time_zero(
    economy: Economy,
    start: Start,
    axes: Sequence[np.ndarray],
    fields: Mapping[str, np.ndarray],
    limits: dict[str, float],
) -> tuple[np.ndarray, dict[str, float]]:
    """The first steady state's masses, and the scalars that go with them."""
    model, quotes = economy.model, economy.path.quotes
    masses = np.zeros((*(x.size for x in axes), len(start.masses)))
    output.share_out(masses, axes, start.points, start.masses.T)
    masses = masses.reshape(fields["v"].shape)

    def scalars(prices: dict[str, float]) -> dict[str, float]:
        agents = model.agents_at(0, prices)
        beside = Beside(results.named(as_declared(agents), [*axes, *agents.regimes.values()]))
        found = results.totals(as_declared(agents), beside, masses, fields)
        return (
            limits
            | {name: found[name] for name in inherited(quotes.problem) if name in found}
            | prices
        )

    return masses, scalars(quotes.prices(cleared_at(0, quotes, quotes.of(limits), scalars)))


def at_points(economy: Economy, weights: Weights, points: Points) -> dict[str, Tensor]:
    """For points in the order of the result's states. g leaves the atoms out."""
    value, model = economy.value, economy.model
    named = dict(zip(model.outline.states, points, strict=True))
    inside, regime = [named[x] for x in (*model.agents.box, TIME)], model.agents.regime_at(named)
    found = output.values_at(value, weights, inside)
    if economy.given.start:
        masses = Masses(economy.density, [cohort(value, weights, inside, np.ones(1))])
        found["g"] = masses.parted(to_numpy(masses(weights)))[0]
    return {name: torch.as_tensor(x[regime, np.arange(regime.size)]) for name, x in found.items()}


def answer(
    economy: Economy,
    weights: Weights,
    steady: Mapping[str, Mapping[str, float]],
    before: SteadyState | None,
) -> Answer:
    model, space, dates = economy.model, economy.value.space, _dates(economy)
    cells = CELLS[space.count][:: -1 if space.still[:2] == [False, True] and space.count > 1 else 1]
    axes, count = economy.density.knots(weights, cells, None), space.count
    fields = output.on_grid(economy.value, weights, [*axes, dates])
    series = economy.path.values(economy.coefficients, dates)
    series = {name: series[name] for name in model.prices} | economy.thresholds(weights, dates)
    series |= economy.entrant_value(weights, (dates, np.ones(dates.size)))
    masses = None
    if economy.given.start:
        masses, totals = _distribution(economy, weights, axes, dates)
        series |= totals

    def at(
        t: float, own: dict[str, np.ndarray], scalars: dict[str, float], held: np.ndarray | None
    ) -> Answer:
        agents = model.agents_at(t, {name: scalars[name] for name in model.prices})
        whole = [*axes, *agents.regimes.values()]
        if t == model.length and model.terminal is not None:
            own = own | {"v": agents.on_grid(TERMINAL, whole)}
        if held is not None:
            held = held.reshape(own["v"].shape)
            own = own | {"g": held * (scalars["mass"] / held.sum()) / trapezoid_weights(whole)}
        return results.answer(
            as_declared(agents), whole, own, scalars, economy.given.missing_density
        )

    moments = [
        (
            t,
            {name: x.take(k, count) for name, x in fields.items()},
            {name: float(x[k]) for name, x in series.items()},
            None if masses is None else masses.take(k, count),
        )
        for k, t in enumerate(dates)
    ]
    if masses is not None and before:
        _, own, limits, held = moments[0]
        first, scalars = _at_time_zero(
            economy, before.start(weights, model, axes), axes, own, limits
        )
        later = [(economy.path.clock.after(0), own, limits, held)]
        is_sudden = first[own["exits"] > 0].sum() > SUDDEN * first.sum()
        moments[:1] = [(0.0, own, scalars, first), *later * bool(is_sudden)]
    found = over_time([x[0] for x in moments], [at(*x) for x in moments])
    # While the prices are far from clearing, a gap at the horizon says nothing of it.
    return with_steady_states(
        lower(model), found, steady, max(UNSETTLED, 5 * float(weights["move"]))
    )
