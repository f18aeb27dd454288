"""The economy under trained networks: along the history, after an impulse, and in the long run."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ....data import datasets, long_run
from ....data.answers import agents as results
from ....data.answers.aggregate import gaps_from, series_at, with_history
from ....data.answers.dates import over_time
from ....models.contract import LAG, SHOCK, Answer
from ....numerics.aggregate.dates import dates_of, is_step, lags_of, missed_between
from ....numerics.aggregate.economy import State
from ....numerics.aggregate.forecast import forecast_errors
from ....numerics.aggregate.long_run import long_run as long_run_moments
from ....numerics.aggregate.projection import Projection, Rule
from ....numerics.aggregate.shocks import Shocked, history_at
from ....numerics.clock import in_parts
from .impulses import Impulses
from .nodes import Reader
from .schedule import Layers, Master


def simulated(rule: Rule, shocked: Shocked) -> Iterator[State]:
    """From the steady state. Each date's policy moves the masses for half a step on each side.

    That is of second order. The policy is found where the one before would take the masses.
    """
    economy, steps = rule.economy, np.diff(shocked.dates, prepend=0, append=shocked.dates[-1])
    state, midway = economy.steady, economy.steady.masses
    for k in range(shocked.dates.size):
        masses = state.policy.moved(midway, steps[k] / 2)
        state = economy.state(shocked.parameters_at(k), masses, rule.v(shocked, k, masses), state)
        midway = state.policy.moved(midway, (steps[k] + steps[k + 1]) / 2)
        yield state


class History:
    def __init__(self, master: Master, layers: Layers, parts: int) -> None:
        """Each step between the dates of a result is taken in so many `parts`."""
        self.master, self.layers, self.parts = master, layers, parts
        self.economy, self.rule, self.dates = (
            master.economy,
            master.rule(layers),
            dates_of(master.problem),
        )
        self.usual = series_at(self.economy, self.economy.steady)

    def _gaps(self, states: Sequence[State]) -> dict[str, np.ndarray]:
        return gaps_from(self.usual, [series_at(self.economy, x) for x in states])

    @cached_property
    def _halves(self) -> list[State]:
        """At the dates, and in the middle of each step if that is taken in parts."""
        shocked = history_at(self.master.problem, in_parts(self.dates, self.parts))
        every = max(self.parts // 2, 1)
        return [x for k, x in enumerate(simulated(self.rule, shocked)) if k % every == 0]

    @cached_property
    def states(self) -> list[State]:
        return self._halves[:: min(self.parts, 2)]

    @cached_property
    def _at_halves(self) -> dict[str, np.ndarray]:
        return self._gaps(self._halves)

    def between_dates(self) -> dict[str, np.ndarray]:
        """For each series, what a straight line between two dates misses in their middle."""
        steps = is_step(self.dates)
        return {name: missed_between(x)[steps] for name, x in self._at_halves.items()}

    @cached_property
    def projection(self) -> Projection:
        shocked, states = self.master.sample.shocked, self.master.states(self.layers)
        return Projection(self.economy, self.rule.basis, shocked, states)

    @cached_property
    def _at_sample(self) -> dict[str, np.ndarray]:
        return self._gaps(self.projection.states)

    @cached_property
    def moments(self) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """In the long run, with what the networks leave unknown of each."""
        lags = lags_of(self.master.problem)
        return long_run_moments(self.projection, self.master.sample, self._at_sample, lags)

    def impulses(self) -> dict[str, np.ndarray]:
        """If the shocks are tiny: (lags, shocks)."""
        own = Impulses(self.master.problem, self.parts)
        gaps = [self._gaps(list(simulated(self.rule, path))) for path in own.paths]
        return {name: own.at_the_lags(np.transpose([x[name] for x in gaps])) for name in self.usual}

    def _answer(self, state: State) -> Answer:
        policy, nodes = state.policy, self.economy.nodes
        axes, fields = nodes.on_axes(
            policy.problem, nodes.fields(policy.agents, policy.change, state.masses)
        )
        answer = results.answer(policy.problem, axes, fields, self.economy.scalars(state), None)
        return answer._replace(caveats=())

    def dataset(self, impulses: Mapping[str, np.ndarray]) -> xr.Dataset:
        problem, states, (moments, _) = self.master.problem, self.states, self.moments
        answer = over_time(self.dates.tolist(), list(map(self._answer, states)))
        dataset = datasets.assemble(
            problem.model, with_history(problem, answer, answer.series, self.usual)
        )
        dataset.coords.update({LAG: lags_of(problem), SHOCK: self.master.shocks.names})
        for name in (x for x in self.usual if x in dataset):
            found: dict[str, Any] = {
                x: moments[f"{name}_{x}"] for x in ("mean", "std", "autocorrelation")
            }
            found["mean"] = found["mean"] + (usual := self.usual[name])
            found |= {"impulse": impulses[name]} if impulses else {}
            size = (
                datasets.size_of(dataset, name, usual)
                if name in answer.spreads
                else abs(usual) or 1.0
            )
            long_run.add(dataset, name, {kind: (x, None) for kind, x in found.items()}, size)
        for caveat in self.master.sample.caveats(self.rule.basis, self.projection.masses):
            datasets.warn_in(dataset, caveat)
        return dataset

    def forecast_errors(self) -> dict[str, float]:
        masses = np.array([x.masses.ravel() for x in self.states])
        inflows = np.array([x.policy.inflow(x.masses).ravel() for x in self.states])
        history = history_at(self.master.problem, self.dates)
        paths = {name: x[:: min(self.parts, 2)] for name, x in self._at_halves.items()}
        return forecast_errors(self.projection, self._at_sample, history, masses, inflows, paths)

    def fields(self, t: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
        """At pairs of a time and a point, in every regime. They are linear between the dates."""
        places, found = (
            np.interp(t, self.dates, np.arange(self.dates.size)),
            dict[str, np.ndarray](),
        )
        economy, nodes = self.economy, self.economy.nodes
        for k in np.union1d(np.floor(places), np.ceil(places)).astype(int):
            rows, (masses, _, policy) = np.flatnonzero(np.abs(places - k) < 1), self.states[k]
            own = Reader(economy.solution, economy.axis, x[rows]).chosen(
                policy.agents, policy.change
            )
            g = nodes.fields(policy.agents, policy.change, masses)["g"]
            own["g"] = np.transpose([np.interp(x[rows], nodes.x, each) for each in g.T])
            for name, values in own.items():
                total = found.setdefault(name, np.zeros((t.size, values.shape[1])))
                total[rows] += (1 - np.abs(places[rows, None] - k)) * values
        return found
