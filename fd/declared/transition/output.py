"""A history as a dataset."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from ....data import datasets
from ....models.contract import Answer
from ....models.declared import results
from ....models.declared.hamiltonian import Hamiltonian
from ....models.declared.transition.results import over_time, with_steady_states
from ..level import density_of
from .history import History, Spell

SUDDEN = 1e-6
"""A share of the mass that leaves at once, from which time zero gets a second date."""


def _snapshot(
    history: History,
    t: float,
    spell: Spell,
    k: int,
    series: Mapping[str, np.ndarray],
    missing_density: str | None,
) -> Answer:
    course, scalars = history.course, {name: float(x) for name, x in series.items()}
    model, nodes = course.model, course.nodes
    scalars |= (prices := course.quotes.prices(np.array([scalars[x] for x in model.prices])))
    agents, fields = (
        model.agents_at(t, prices),
        {name: x[..., k] for name, x in spell.fields.items()},
    )
    axes = [*nodes.grid.axes[: len(agents.box)], *agents.regimes.values()]
    points, exits = course.nodes_for(agents).points, spell.exits[..., k]
    if agents.exit_value is not None and t < model.length:
        floor = agents.evaluate("exit_value", points)
        fields["v"] = np.where(exits, floor, np.maximum(fields["v"], floor))
    if agents.controls:
        hamiltonian = Hamiltonian(agents)
        for name, *bounds in zip(
            agents.controls, *hamiltonian.bounds(hamiltonian.bounded(points)), strict=True
        ):
            fields[name] = fields[name].clip(*bounds)
    if spell.masses is not None:
        masses = spell.masses[..., k]
        if t > 0 and not k and masses[~exits].any():
            masses = masses * ~exits
        masses = masses * scalars["mass"] / masses.sum()
        fields["g"] = density_of(masses, nodes.grid, len(agents.box))
        scalars |= {x: min(max(scalars[x], 0.0), scalars["mass"]) for x in agents.atoms}
    return results.answer(agents, axes, fields | {"exits": exits}, scalars, missing_density)


def _moments(history: History) -> Iterator[tuple[float, Spell, int, Mapping[str, np.ndarray]]]:
    """Each date of the result, with its place in the history and its series."""
    clock, first = history.course.clock, history.spells[0]
    yield 0.0, first, 0, history.opening
    masses = np.zeros(first.exits.shape) if first.masses is None else first.masses
    is_sudden = masses[..., 0][first.exits[..., 0]].sum() > SUDDEN * masses[..., 0].sum()
    for spell in history.spells:
        dates = spell.dates.copy()
        dates[0] = clock.after(dates[0])
        if dates[-1] < clock.length:
            dates[-1] = clock.sides(dates[-1])[0]
        for k in range(spell is first and not is_sudden, dates.size):
            yield dates[k], spell, k, {name: x[k] for name, x in spell.series.items()}


def dataset_of(history: History, missing_density: str | None) -> xr.Dataset:
    moments, model = list(_moments(history)), history.course.model
    answers = [_snapshot(history, *each, missing_density) for each in moments]
    steady = {end: {k: float(x) for k, x in own.items()} for end, own in history.steady.items()}
    answer = with_steady_states(model, over_time([x[0] for x in moments], answers), steady)
    return datasets.assemble(model, answer)
