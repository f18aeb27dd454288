"""The correction of a stationary solution: v and the controls, then the density, then the prices.

Each corrected quantity is the candidate's own, plus the change that the mesh gives for it. The
mesh's error so enters only as a share of that change.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..data import datasets
from ..data.answers import agents, statistics
from ..data.answers.tails import summed, tails_of
from ..data.mesh import resample
from ..fd.core.density import NoStationaryDensity
from ..fd.following import mpcs_of
from ..fd.monotone.flow import ExitSet, Flow, flow_of
from ..fd.monotone.level import TOLERANCE, masses_of, with_true_exits
from ..fd.monotone.policy import Guess, Policy, central_controls, solve_policy
from ..fd.monotone.scheme import Scheme
from ..models import CannotJudge
from ..models.exits import named_thresholds
from ..models.moments import Beside, moments_of
from ..models.quadrature import means
from ..numerics.projection import edge
from ..numerics.roots import newton_step
from ..problem import Problem, prices
from ..problem.actions import acts_of
from . import density, value
from .candidate import OPENING, Candidate, Sample
from .mesh import Meshes

PRICE_STEP = 1e-5
"""The share of a price's range by which it is moved, for the slopes of the conditions."""
FAR_ENOUGH = 6.0
"""Factors of e beyond a declared cut, within which a tail shows its power."""
MOST_STEPS, SETTLED = 5, 0.01
"""Newton's steps on the prices. They end with one that is this share of the whole move."""


class State(NamedTuple):
    """A solution at the nodes."""

    problem: Problem
    fields: dict[str, np.ndarray]
    """v, the controls and `exits`."""
    masses: np.ndarray | None
    scalars: dict[str, float]
    reasons: Mapping[str, str] = {}
    """Why a moment is infinite, by its name; or under "g", why there is no density."""


def _totals(
    problem: Problem, sample: Sample, controls: Mapping[str, np.ndarray], masses: np.ndarray | None
) -> dict[str, float]:
    """The candidate's, by the sample's quadrature."""
    entrants = agents.entrants(problem, list(sample.axes.values()))
    totals = agents.entrant_value(entrants, sample.fields["v"])
    if masses is None:
        return totals
    given = {name: sample.fields[name] for name in problem.terms} | dict(controls)
    atoms = problem.outputs.atoms
    moments = moments_of(
        problem.integrands(), Beside(sample.axes), masses, given, atoms.values(), strict=False
    )
    totals |= {name: x.mean for name, x in moments.items()} | means(sample.axes, masses)
    for name, (state, side) in atoms.items():
        totals[name] = masses[edge(problem.states.index(state), side)].sum()
    return totals | {"mass": masses.sum()}


def _state(scheme: Scheme, policy: Policy, flow: Flow, masses: np.ndarray | None) -> State:
    problem, fields = scheme.problem, {"v": policy.v, **policy.controls}
    totals = flow.totals(problem, scheme.nodes, masses, fields)
    totals |= flow.statistics(problem, scheme.nodes, masses, fields)
    if policy.controls:
        fields |= central_controls(scheme, policy.v, policy.controls)
    return State(problem, fields | flow.jumps.fields | {"exits": flow.exits}, masses, totals)


class Corrector:
    """The candidate on one mesh, and the scheme that is fitted to it."""

    def __init__(self, meshes: Meshes, candidate: Candidate, stride: int = 1) -> None:
        """With a `stride`, the steps are so many times as long."""
        self.inner, self.whole = meshes.inner_and_whole(stride)
        (problem, marks, nodes), start = self.inner, meshes.start
        axes = start.grid.axes, self.whole.nodes.grid.axes
        v, *chosen = (resample(x, *axes) for x in start.fields.values())
        assert start.level
        used = {k: resample(x, *axes) > 0.999 for k, x in start.level.at_jumps.items()}
        self.guess = Guess(v, np.array(chosen), False, acts_of(problem, used, v.shape))
        pairs = zip(self.whole.nodes.grid.axes, nodes.grid.axes[: len(marks)], strict=False)
        firsts = [(int(np.searchsorted(whole, x[0])), x.size) for whole, x in pairs]
        self.own = tuple(slice(first, first + size) for first, size in firsts)
        """The nodes of the whole mesh that are the inner one's."""
        sample = Sample(problem, marks, nodes.grid, candidate)
        scheme = value.MatchedScheme(problem, marks, nodes, sample)
        controls = value.controls_of(problem, sample)
        self.slope_errors = {
            k: np.array([self._padded(x, 0.0) for x in own])
            for k, own in scheme.slope_errors.items()
        }
        policy = value.on_the_mesh(scheme, sample, controls)
        self.residual = value.Residual(scheme, policy, sample, controls)
        self.truncation = self._padded(self.residual.truncation_error(v[self.own]), 0.0)
        flow = flow_of(scheme, policy, ExitSet(policy.stops, None))
        at_points = masses = in_the_chain = None
        if "g" in sample.fields:
            at_points = density.masses_at_points(problem, marks, sample)
            flows = density.Flows(scheme, sample, controls, at_points)
            self.fit, in_the_chain = flows.fit(flow), flows.at_nodes(flow)
            total = 1.0 if problem.process.entry else at_points.sum()
            at_points, in_the_chain = at_points / total, in_the_chain / total
            masses = sample.around_nodes(at_points)
        self.best = {name: x[sample.at_nodes] for name, x in controls.items()}
        """The controls that the candidate's v calls for."""
        fields = (
            self.best
            | flow.jumps.fields
            | {
                name: sample.fields[name][sample.at_nodes]
                for name in ("v", "exits", *controls, *flow.jumps.fields)
                if name in sample.fields
            }
        )
        totals = _totals(problem, sample, controls, at_points)
        if masses is not None and problem.outputs.statistics:
            own = fields | {"g": masses / nodes.cells}
            answer = agents.under_g(problem, nodes.grid.axes, own, flow.named_thresholds())
            totals |= agents.statistics_of(problem, answer) | mpcs_of(problem, answer, True)
        self.given = State(problem, fields, masses, totals)
        self.order = 1 + all(flow.diffuses)
        self.image = _state(scheme, policy, flow, in_the_chain)
        """The candidate as the chain sees it."""

    def _padded(self, values: np.ndarray, beyond: float) -> np.ndarray:
        found = np.full(self.whole.nodes.grid.shape, beyond)
        found[self.own] = values
        return found

    def _masses(self, scheme: Scheme, policy: Policy, flow: Flow) -> np.ndarray | None:
        if self.image.masses is None:
            return None
        masses = masses_of(scheme, policy, self.fit.applied(flow, self._padded))
        return masses if flow.entrants is not None else masses * self.image.masses.sum()

    def _with_tails(self, new: State, flow: Flow, changes: Mapping[str, float]) -> State:
        """With the moments of which the nodes hold only a part summed as series."""
        (problem, marks, nodes), own = self.whole, self.own[:0]
        # In two states, the steps beyond the candidate's range are too long to give a tail's power.
        folds = (
            self.inner.problem.intervals[k].folds_moved(side) for k, side, _ in problem.cut_ends
        )
        if len(marks) > 1 and max(folds, default=0) > FAR_ENOUGH:
            (problem, marks, nodes), own = self.inner, self.own
        if new.masses is None or not (tails := tails_of(problem, marks)):
            return new
        problem = problem.at({name: new.problem.values[name] for name in problem.prices})
        fields, held = ({k: x[own] for k, x in each.items()} for each in (new.fields, flow.held))
        sums, series = summed(problem, nodes.beside, new.masses[own], fields, tails, held)
        # Beside a pole, the candidate's quadrature is no better than the mesh's.
        given = problem, nodes.beside, new.masses[own], fields
        sums |= statistics.of_laws(problem, agents.laws(*given, means=series.of_variables))
        is_better = not any(x.is_pole for x in tails)
        found = {x: sums[x] + (changes[x] if is_better else 0) for x in series.in_tails()}
        scalars = new.scalars | found | series.infinite()
        return new._replace(scalars=scalars, reasons=series.reasons(problem))

    def corrected(self, prices: Mapping[str, float]) -> State:
        """At these prices. Any that is left out stays the candidate's."""
        problem, marks, nodes = self.whole
        scheme = value.ShiftedScheme(
            problem.at(prices), marks, nodes, self.truncation, self.slope_errors
        )
        policy = with_true_exits(scheme, solve_policy(scheme, self.guess, TOLERANCE))
        self.guess = Guess(policy.v, np.array(list(policy.controls.values())), True, policy.acts)
        flow, given, image, own = flow_of(scheme, policy), self.given, self.image, self.own
        try:
            new = _state(scheme, policy, flow, self._masses(scheme, policy, flow))
        except NoStationaryDensity as error:
            new = _state(scheme, policy, flow, None)._replace(reasons={"g": str(error)})
        changes = {k: x - image.scalars[k] for k, x in given.scalars.items() if k in new.scalars}
        scalars = {k: new.scalars[k] + x for k, x in changes.items()}
        scalars |= named_thresholds(flow.thresholds) | flow.jumps.scalars(new.masses)
        new = self._with_tails(new._replace(scalars=scalars), flow, changes)
        fields = {k: x + new.fields[k][own] - image.fields[k] for k, x in self.best.items()}
        fields |= {"v": policy.v[own], "exits": flow.exits[own]}
        fields |= {name: x[own] for name, x in flow.jumps.fields.items()}
        masses = None if new.masses is None else given.masses + new.masses[own] - image.masses
        return new._replace(problem=self.inner.problem.at(prices), fields=fields, masses=masses)

    def cleared(self, first: State) -> State:
        """At the prices that meet the conditions, by Newton's method with the first slopes.

        `first` is the corrected solution at the candidate's own prices.
        """
        problem = self.given.problem
        names, spans = list(problem.prices), np.ptp(list(problem.prices.values()), axis=1)
        start = np.array([problem.values[name] for name in names])

        def at(move: np.ndarray) -> tuple[State, np.ndarray]:
            moved = dict(zip(names, (start + move * spans).tolist(), strict=True))
            state = self.corrected(moved) if move.any() else first
            if not state.scalars.keys() >= {*prices.totals_read(problem)}:
                raise CannotJudge(f"{OPENING}at its prices there is no stationary density.")
            return state, prices.gaps(state.problem, state.scalars)

        move = np.zeros(len(names))
        state, gaps = at(move)
        steps = PRICE_STEP * np.eye(len(names))
        slopes = np.transpose([(at(step)[1] - gaps) / PRICE_STEP for step in steps])
        for _ in range(MOST_STEPS):
            if not np.abs(step := newton_step(slopes, gaps)).max() < 1:
                break
            state, gaps = at(move := move + step)
            if np.abs(step).max() <= SETTLED * np.abs(move).max() + TOLERANCE:
                return state
        raise CannotJudge(f"{OPENING}no prices near its own meet the conditions.")

    def dataset(self, state: State) -> xr.Dataset:
        problem, fields, nodes = state.problem, dict(state.fields), self.inner.nodes
        if state.masses is not None:
            fields["g"] = state.masses / nodes.cells
        scalars = {name: problem.values[name] for name in problem.prices} | state.scalars
        answer = agents.answer(problem, nodes.grid.axes, fields, scalars, None)
        return datasets.assemble(problem.model, answer)
