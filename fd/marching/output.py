"""A history as a dataset."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.answers import agents
from ...data.answers.dates import over_time, with_steady_states
from ...data.answers.tilting import with_totals
from ...models.contract import Answer
from ..monotone.extrapolation import within_bounds
from ..monotone.level import density_of
from .history import History, Period

SUDDEN = 1e-6
"""A share of the mass that leaves at once, from which time zero gets a second date."""


def _snapshot(
    history: History,
    t: float,
    period: Period,
    k: int,
    series: Mapping[str, np.ndarray],
    missing_density: str | None,
) -> Answer:
    mesh, scalars = history.mesh, {name: float(x) for name, x in series.items()}
    scalars |= (prices := mesh.quotes.prices(np.array([scalars[x] for x in mesh.quotes.names])))
    problem, exits = mesh.problem.at_date(t, prices), period.exits[..., k]
    fields, nodes = {name: x[..., k] for name, x in period.fields.items()}, mesh.nodes_for(problem)
    if problem.objective and problem.objective.exit_value and t < mesh.clock.length:
        floor = problem.checked(problem.objective.exit_value, nodes.points)
        fields["v"] = np.where(exits, floor, np.maximum(fields["v"], floor))
    fields |= within_bounds(problem, nodes.grid.axes, {x: fields[x] for x in problem.controls})
    fields |= {name: x[..., k] for name, x in period.used.items()}
    if period.masses is not None:
        masses = period.masses[..., k]
        if t > 0 and not k and masses[~exits].any():
            masses = masses * ~exits
        masses = masses * scalars["mass"] / masses.sum()
        scalars |= {x: min(max(scalars[x], 0.0), scalars["mass"]) for x in problem.outputs.atoms}
        g = density_of(masses, nodes.grid, problem)
        fields["g"] = with_totals(problem, nodes.grid.axes, g, fields, scalars)
    return agents.answer(
        problem, nodes.grid.axes, fields | {"exits": exits}, scalars, missing_density
    )


def _moments(history: History) -> Iterator[tuple[float, Period, int, Mapping[str, np.ndarray]]]:
    """Each date of the result, with its place in the history and its series."""
    clock, first = history.mesh.clock, history.periods[0]
    yield 0.0, first, 0, history.opening
    masses = np.zeros(first.exits.shape) if first.masses is None else first.masses
    is_sudden = masses[..., 0][first.exits[..., 0]].sum() > SUDDEN * masses[..., 0].sum()
    for period in history.periods:
        dates = period.dates.copy()
        dates[0] = clock.after(dates[0])
        if dates[-1] < clock.length:
            dates[-1] = clock.sides(dates[-1])[0]
        for k in range(period is first and not is_sudden, dates.size):
            yield dates[k], period, k, {name: x[k] for name, x in period.series.items()}


def dataset_of(history: History, missing_density: str | None) -> xr.Dataset:
    moments, problem = list(_moments(history)), history.mesh.problem
    answers = [_snapshot(history, *each, missing_density) for each in moments]
    steady = {end: {k: float(x) for k, x in own.items()} for end, own in history.steady.items()}
    answer = with_steady_states(problem, over_time([x[0] for x in moments], answers), steady)
    return datasets.assemble(problem.model, answer)
