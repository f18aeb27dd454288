"""Finding the patches of a transition, by sweeps on a few dates at constant prices."""

import numpy as np

from ...base import Training
from ...dates.schedule import Journey, Schedule
from ...plan import Plan
from .. import refinement, units
from ..density import Stationary
from ..focus import on_the_focus
from ..hjb import Hjb
from ..linear import Factors
from ..output import Solution
from .economy import Layout, PatchEconomy

PILOT = 5.0
"""The steps of such a sweep are so many times as long."""
SURVEYED = np.linspace(0, 0.9, 6)
"""The dates at which errors are measured, as shares of their count."""
MOST_ROUNDS = 10


def first(economy: PatchEconomy, plan: Plan, rng: np.random.Generator) -> Layout:
    count = units.count_for(plan.width)
    return Layout(economy.last.first_pieces, units.drawn(plan.depth, count, rng), count)


def improved(economy: PatchEconomy, layout: Layout, training: Training) -> tuple[Layout, float]:
    """With the largest error of any piece, as a root mean square over time."""
    plan, pilot = training.plan, PatchEconomy(*economy.given, PILOT, cuts_of=economy).on(layout)
    schedule = Schedule(pilot, Journey(), training._replace(report=lambda *_: None))
    schedule.sweep(np.zeros(pilot.calendar.inner.size * len(pilot.usual)))
    places, each = np.setdiff1d(np.arange(pilot.calendar.dates.size), pilot.calendar.lasts), []
    for place in np.unique(np.quantile(places, SURVEYED, method="nearest")).tolist():
        own = pilot.solution(schedule.path, place)
        people = None if own.masses is None else Stationary(own.masses, np.abs(own.masses))
        visits = _visits(own, pilot.calendar.dates[-1])
        each.append(refinement.errors_of(own.hjb, own.networks, own.policy, visits, people)[0])
    errors = [np.sqrt(np.mean(np.square(x), axis=0)) for x in zip(*each, strict=True)]
    pieces = refinement.split(own.grid, errors, plan.goal, plan.points)
    is_done = own.networks.has_pieces(pieces) or layout.rounds >= MOST_ROUNDS
    found = layout._replace(pieces=tuple(pieces), rounds=layout.rounds + 1, is_done=is_done)
    return found, float(max(x.max() for x in errors))


def _visits(own: Solution, horizon: float) -> np.ndarray:
    """The times of the paths from the focus, if one date's policy lasted for about the horizon."""
    hjb, networks = Hjb(own.agents, own.hjb.operators, 1 / horizon), own.networks
    rows = hjb.rows(own.policy.motion, networks.viscosity, networks.v)
    return Factors(rows.matrix, networks.stops, hjb.grid.order, rows.far).masses(on_the_focus(hjb))
