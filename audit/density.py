"""The forward equation on the mesh, as a chain whose rates are fitted to the candidate g.

Across a cell of length h, the true equation moves the mass (integral of drift g - change of
volatility^2 g / 2) / h. Each rate of the chain is scaled so that the candidate's masses flow as
that says, and likewise for switches and deaths. The fitted chain has no truncation error at the
candidate, so its own stationary masses are the corrected ones.

A source term would do the same in exact arithmetic. But rates stay positive, so the elimination
subtracts nothing, and the ratio of the masses on two sides of a barrier is right at any height.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..fd.monotone.flow import Flow
from ..fd.monotone.scheme import Scheme
from ..models.quadrature import gauss_rule
from ..problem import Problem
from ..problem.form import Formula
from ..problem.landmarks import Landmarks
from .candidate import GAUSS_POINTS, Candidate, Sample

LARGEST_FACTOR = 4.0
"""On a rate, up or down. Where more is called for, the candidate is not smooth on the mesh, and the
chain is a better guide to the flow."""


class Fit(NamedTuple):
    """The factors on a chain's rates."""

    up: np.ndarray
    down: np.ndarray
    switches: list[np.ndarray]
    death: np.ndarray

    def applied(self, flow: Flow, padded: Callable[[np.ndarray, float], np.ndarray]) -> Flow:
        """To the chain of any policy. `padded` extends a factor to that chain's nodes."""
        chain = flow.generator
        pairs = zip(chain.switches, self.switches, strict=True)
        chain = replace(
            chain,
            up=(chain.up[0] * padded(self.up, 1.0),),
            down=(chain.down[0] * padded(self.down, 1.0),),
            switches=tuple((k, step, rates * padded(x, 1.0)) for (k, step, rates), x in pairs),
        )
        return flow._replace(generator=chain, death=flow.death * padded(self.death, 1.0))


def masses_at_points(
    problem: Problem, marks: Landmarks, sample: Sample, candidate: Candidate
) -> np.ndarray:
    """The candidate's, with each atom on its end."""
    masses = sample.integrals(sample.fields["g"])
    points, weights = gauss_rule(np.array([0.0, 1.0]), GAUSS_POINTS)
    for end in (x for x in marks.ends if 0 < x.mass_power < 1):
        # g is infinite on this end. The rule on the last piece is made exact for its power.
        last = masses[:: end.inward][1 : GAUSS_POINTS + 1]
        last /= end.mass_power * weights @ points ** (end.mass_power - 1)
    for name, atom in candidate.atoms.items():
        masses[-problem.outputs.atoms[name][1]] += atom
    return masses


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
        self.g = sample.fields["g"][sample.at_nodes]
        self.diffusion = self._values(scheme.process.volatility[0])[sample.at_nodes] ** 2 / 2

    def _values(self, formula: Formula) -> np.ndarray:
        return self.scheme.problem.evaluate(formula, self.given)

    def _weighted(self, formula: Formula) -> np.ndarray:
        return np.where(self.masses > 0, self.masses * self._values(formula), 0.0)

    def at_nodes(self, stops: np.ndarray) -> np.ndarray:
        """The masses that stand for the candidate in the chain.

        Where the state diffuses, the flow follows g at the nodes. Elsewhere g may jump or be
        infinite, and only its integrals are of use.
        """
        integrals = self.sample.around_nodes(self.masses)
        is_smooth = (self.diffusion > 0) & np.isfinite(self.g)
        return np.where(
            stops, 0.0, np.where(is_smooth, self.g * self.scheme.nodes.cells, integrals)
        )

    def _across_cells(self, stops: np.ndarray) -> np.ndarray:
        sample = self.sample
        carried = sample.in_cells(self._weighted(self.scheme.process.drift[0]))
        spread = np.where(stops | (self.diffusion == 0), 0.0, self.diffusion * self.g)
        return (carried - np.diff(spread, axis=0)) / sample.along(np.diff(sample.nodes))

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
            self.at_nodes(flow.stops),
            flow.generator,
            self.scheme.process.death,
        )
        rising, falling = (generator.up[0] * masses)[:-1], (generator.down[0] * masses)[1:]
        missed = self._across_cells(flow.stops) - (rising - falling)
        up, down = np.ones(masses.shape), np.ones(masses.shape)
        # The larger of the two flows makes up for it, so a rate of zero stays zero.
        up[:-1] = np.where(rising >= falling, _factor(rising + missed, rising), 1.0)
        down[1:] = np.where(rising < falling, _factor(falling - missed, falling), 1.0)
        switches = [
            _factor(self._switched(axis, step), rates * masses)
            for axis, step, rates in generator.switches
        ]
        if death is None:
            return Fit(up, down, switches, np.ones(masses.shape))
        deaths = self.sample.around_nodes(self._weighted(death))
        return Fit(up, down, switches, _factor(deaths, flow.death * masses))
