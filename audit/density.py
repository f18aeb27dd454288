"""The forward equation on the mesh, as a chain whose rates are fitted to the candidate g.

Across a cell of length h, the true equation moves the mass (integral of drift g - change of
volatility^2 g / 2) / h. Each rate of the chain is scaled so that the candidate's masses flow as
that says, and likewise for switches and deaths. The fitted chain has no truncation error at the
candidate, so its own stationary masses are the corrected ones.

A source term would do the same in exact arithmetic. But rates stay positive, so the elimination
subtracts nothing, and the ratio of the masses on two sides of a barrier is right at any height.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.ndimage import maximum_filter

from ..fd.monotone.flow import Flow
from ..fd.monotone.scheme import Scheme
from ..models.quadrature import gauss_rule
from ..numerics.projection import edge
from ..problem import Problem
from ..problem.form import Formula, Jump, Push
from ..problem.landmarks import Landmarks
from .candidate import GAUSS_POINTS, ON_BREAKS, Sample, finite

LARGEST_FACTOR = 4.0
"""On a rate, up or down. Where more is called for, the candidate is not smooth on the mesh, and the
chain is a better guide to the flow."""


class Fit(NamedTuple):
    """The factors on a chain's rates; and any rates that are added, up and down each state."""

    up: list[np.ndarray]
    down: list[np.ndarray]
    switches: list[np.ndarray]
    death: np.ndarray
    added: list[np.ndarray]

    def applied(self, flow: Flow, padded: Callable[[np.ndarray, float], np.ndarray]) -> Flow:
        """To the chain of any policy. `padded` extends an array to that chain's nodes."""
        chain = flow.generator
        up, down = (
            tuple(
                rates * padded(x, 1.0) + padded(more[way], 0.0)
                for rates, x, more in zip(own, factors, self.added, strict=True)
            )
            for way, own, factors in ((0, chain.up, self.up), (1, chain.down, self.down))
        )
        pairs = zip(chain.switches, self.switches, strict=True)
        switches = tuple((k, step, rates * padded(x, 1.0)) for (k, step, rates), x in pairs)
        chain = replace(chain, up=up, down=down, switches=switches, sweepable=False)
        return flow._replace(generator=chain, death=flow.death * padded(self.death, 1.0))


def _with_atoms(problem: Problem, sample: Sample, axes: Sequence[int]) -> np.ndarray:
    """g's integrals along some states, with the atoms on their ends."""
    masses = sample.integrals(sample.fields["g"], *axes) if axes else sample.fields["g"]
    for name, (state, side) in problem.outputs.atoms.items():
        if name in sample.fields and (axis := problem.states.index(state)) in axes:
            others, atom = [k for k in axes if k != axis], sample.fields[name]
            masses[edge(axis, side)] += sample.integrals(atom, *others) if others else atom
    for axis in (k for k in axes if ON_BREAKS[k] in sample.fields):
        others, atoms = [k for k in axes if k != axis], sample.fields[ON_BREAKS[axis]]
        masses += sample.integrals(atoms, *others) if others else atoms
    return masses


def masses_at_points(problem: Problem, marks: Sequence[Landmarks], sample: Sample) -> np.ndarray:
    """The candidate's, with each atom on its end."""
    masses = _with_atoms(problem, sample, range(len(marks)))
    points, weights = gauss_rule(np.array([0.0, 1.0]), count := GAUSS_POINTS[1])
    for end in (x for x in marks[0].ends if 0 < x.mass_power < 1 and len(marks) == 1):
        # g is infinite on this end. The rule on the last piece is made exact for its power.
        last = masses[:: end.inward][1 : count + 1]
        last /= end.mass_power * weights @ points ** (end.mass_power - 1)
    return masses


def _across_cells(wide: scipy.sparse.csr_array, masses: np.ndarray, axis: int) -> np.ndarray:
    """The long jumps' flow along one state. Half of each goes that way first, and half last."""
    jumps, found = wide.tocoo(), np.zeros(masses.shape)
    start, end = (np.array(np.unravel_index(k, masses.shape)) for k in jumps.coords)
    flows = jumps.data * masses.ravel()[jumps.coords[0]] / 2
    for line in (start, end):
        for place, sign in ((start, 1), (end, -1)):
            np.add.at(found, (*line[:axis], place[axis], *line[axis + 1 :]), sign * flows)
    return found.cumsum(axis).swapaxes(0, axis)[:-1].swapaxes(0, axis)


def _factor(wanted: np.ndarray, given: np.ndarray) -> np.ndarray:
    factor = np.where(given > 0, wanted / given, 1.0)
    return np.where(np.isfinite(factor), factor, 1.0).clip(1 / LARGEST_FACTOR, LARGEST_FACTOR)


class Flows:
    """How the true process moves the candidate's mass, under the candidate's controls."""

    def __init__(
        self, scheme: Scheme, sample: Sample, controls: Mapping[str, np.ndarray], masses: np.ndarray
    ) -> None:
        """`masses` are at the sample's points."""
        self.scheme, self.sample, self.masses = scheme, sample, masses
        self.given = {**sample.points, **controls}
        self.volatility = [self._values(x) for x in scheme.process.volatility]

    def _values(self, formula: Formula) -> np.ndarray:
        return self.scheme.problem.evaluate(formula, self.given)

    def _weighted(self, formula: Formula) -> np.ndarray:
        return np.where(self.masses > 0, self.masses * self._values(formula), 0.0)

    def at_nodes(self, flow: Flow) -> np.ndarray:
        """The masses that stand for the candidate in the chain.

        Where the state diffuses, the flow follows g at the nodes. Elsewhere g may jump or be
        infinite, and only its integrals are of use.
        """
        sample, g = self.sample, self.sample.fields["g"][self.sample.at_nodes]
        is_smooth = np.all(
            [x[sample.at_nodes] != 0 for x in self.volatility], axis=0
        ) & np.isfinite(g)
        integrals = sample.around_nodes(self.masses)
        is_smooth &= ~self._is_beside(flow, self.scheme.process.pushes, 1)
        is_empty = flow.stops | self._is_beside(flow, self.scheme.process.actions, 0)
        return np.where(is_empty, 0.0, np.where(is_smooth, g * self.scheme.nodes.cells, integrals))

    def _is_beside(self, flow: Flow, actions: Sequence[Jump | Push], reach: int) -> np.ndarray:
        """The nodes within so many steps of one that takes any of these actions."""
        used = sum((flow.jumps.fields[x.name] for x in actions), np.zeros(flow.stops.shape, bool))
        return maximum_filter(used, 1 + 2 * reach, axes=range(len(self.sample.lines)))

    def _mixed(self, axis: int) -> np.ndarray:
        """What correlated shocks add to the flow along one state, times the cells' lengths."""
        sample, other = self.sample, 1 - axis
        own = self._weighted(self.scheme.process.correlations[0, 1]) * np.prod(
            self.volatility, axis=0
        )
        in_cells = sample.in_cells(sample.in_cells(finite(own), 0), 1)
        halves = in_cells / sample.along(other, sample.lines[other].steps) / 2
        return -np.diff(halves, axis=other, prepend=0, append=0)

    def _across_cells(self, stops: np.ndarray, axis: int) -> np.ndarray:
        sample, others, line = self.sample, self.sample.others(axis), self.sample.lines[axis]
        carried = sample.in_cells(self._weighted(self.scheme.process.drift[axis]), axis)
        diffusion, g = (
            x.take(line.at_nodes, axis)
            for x in (
                self.volatility[axis] ** 2 / 2,
                _with_atoms(self.scheme.problem, sample, others),
            )
        )
        spread = np.where((diffusion > 0) & (g > 0), diffusion * g, 0.0)
        if others:
            carried, spread = (sample.around_nodes(x, *others) for x in (carried, spread))
        moved = carried - np.diff(np.where(stops, 0.0, spread), axis=axis)
        moved += self._mixed(axis) if self.scheme.process.correlations else 0
        return moved / sample.along(axis, line.steps)

    def _along(self, flow: Flow, masses: np.ndarray, axis: int) -> tuple[np.ndarray, ...]:
        """The factors up and down one state, and the rates that are added."""
        generator, missed = flow.generator, self._across_cells(flow.stops, axis)
        lower, upper = ((slice(None),) * axis + (x,) for x in (np.s_[:-1], np.s_[1:]))
        rising, falling = (
            (generator.up[axis] * masses)[lower],
            (generator.down[axis] * masses)[upper],
        )
        missed -= rising - falling
        (up, down), added = np.ones((2, *masses.shape)), np.zeros((2, *masses.shape))
        if generator.wide is None:
            # The larger of the two flows makes up for it, so a rate of zero stays zero.
            up[lower] = np.where(rising >= falling, _factor(rising + missed, rising), 1.0)
            down[upper] = np.where(rising < falling, _factor(falling - missed, falling), 1.0)
        else:
            missed -= _across_cells(generator.wide, masses, axis)
            added[0][lower], added[1][upper] = missed / masses[lower], -missed / masses[upper]
            added = finite(added).clip(0, generator.total_rate())
        # Mass passes through an action at once, and a barrier lies inside a cell.
        is_plain = ~self._is_beside(flow, self.scheme.process.pushes, 2)
        is_plain &= ~self._is_beside(flow, self.scheme.process.impulses, 1)
        return np.where(is_plain, up, 1.0), np.where(is_plain, down, 1.0), added * is_plain

    def _switched(self, axis: int, step: int) -> np.ndarray:
        """The mass that leaves each node for the regime so many places on, along one axis."""
        problem, flows = self.scheme.problem, np.zeros(self.masses.shape)
        for state, start, end, rate in problem.process.switches:
            if (problem.dimensions.index(state), end - start) == (axis, step):
                own = (slice(None),) * axis + (start,)
                flows[own] = self._weighted(rate)[own]
        return self.sample.around_nodes(flows)

    def fit(self, flow: Flow) -> Fit:
        """For the chain of the candidate's own policy."""
        masses, generator, death = (
            self.at_nodes(flow),
            flow.generator,
            self.scheme.process.death,
        )
        parts = [self._along(flow, masses, k) for k in range(len(self.sample.lines))]
        up, down, added = map(list, zip(*parts, strict=True))
        switches = [
            _factor(self._switched(axis, step), rates * masses)
            for axis, step, rates in generator.switches
        ]
        if death is None:
            return Fit(up, down, switches, np.ones(masses.shape), added)
        deaths = self.sample.around_nodes(self._weighted(death))
        return Fit(up, down, switches, _factor(deaths, flow.death * masses), added)
