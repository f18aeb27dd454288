"""The networks, read at any points, under integrals, and on the grid of a result."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....data.answers import agents as results
from ....data.answers.tails import Summed, summed, tails_of
from ....models.exits import named_thresholds
from ....models.moments import Beside
from .. import nodes
from ..arrivals import Arrivals
from ..density import Density, Population, arrivals_of, forward_equation
from ..forward import Forward
from ..nodes import QUADRATURE
from ..sample import Sample
from .choices import Agents
from .jump_flows import jump_flows
from .jumps import Jumps
from .population import arrivals, entry_of, population_of
from .totals import BaseSolution, OnGrid
from .value import Value, controls_at, equation

SAME_THRESHOLD = 1e-5
"""Regimes whose thresholds are within this share of the range have one threshold."""
NOISE, DATED_NOISE = 1e-8, 1e-4
"""The share of a moment below which the tail of g may be all error; and the same over time."""
OF_THE_ERROR = 30.0
"""That share is at least so many times the error of g, which is large while prices are sought."""
LEAST_POWER = 0.1
"""Of the distance from an end, in the mass beside its atom. At a constraint it is a half."""
POWERS = (0.01, 50.0)
"""The least and the largest that it can be in a cell with no atom."""
NEAREST = 1e-30
"""On the end itself, g is read at this share of the cell from it, so that it is finite."""
BESIDE = 1e-9
"""Of the focus."""
COMPARED = 40
"""Points of the focus."""
CHUNK = 8192


class Masses(NamedTuple):
    """At the points of a quadrature, of which the first and the last are the ends."""

    x: np.ndarray
    masses: np.ndarray
    """Those on the ends are atoms."""
    fields: Mapping[str, np.ndarray]
    held: np.ndarray
    """For each end, the share of the last piece's mass that is its atom."""


def _share_held(
    agents: Agents, forward: Forward, g: np.ndarray, masses: np.ndarray, side: int
) -> np.ndarray:
    """Of a cell on an end, the atom is what the power of the density beside it does not explain."""
    drift, inward = forward.motion.drift[-side], 1 - 2 * side
    is_natural = (
        agents.marks.ends[side].degenerate and agents.interval.ends[side].kind != "constraint"
    )
    if is_natural or not forward.is_cell[-side]:
        return np.zeros(agents.count)
    stays = inward * drift[side - 1] <= 0
    stays &= forward.motion.diffusion[-side, -side] == 0
    (beside, slope), width = g[:2, 1 - 3 * side, -side], forward.sample.pieces.widths[-side]
    power = np.nan_to_num(1 + inward * width * slope / beside, nan=1).clip(LEAST_POWER)
    return stays * np.nan_to_num(1 - width * beside / power / masses[-side].sum(axis=0)).clip(0, 1)


class Solution(BaseSolution):
    """Arrays have an axis for the points, and one for the combinations of regimes."""

    def __init__(
        self,
        agents: Agents,
        value: Value,
        density: Density | str,
        population: Population | None = None,
    ) -> None:
        """The density is the stationary one, unless it is that of another `population`."""
        self.agents, self.problem, self.value = agents, agents.problem, value
        self.population = population or population_of(agents, value)
        self.is_stationary = not population
        self.density = None if isinstance(density, str) else density
        self.missing = density if isinstance(density, str) else None

    @property
    def error(self) -> float:
        return max(x.progress.error for x in (self.value, self.density) if x)

    @property
    def density_names(self) -> list[str]:
        """Of g and its two derivatives."""
        return [f"g{name[1:]}" for name in ("v", self.agents.slope, self.agents.bend)]

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """With an axis for each state that has regimes."""
        return values.reshape(len(values), *(x.size for x in self.problem.regimes.values()))

    def _fields(self, x: np.ndarray) -> dict[str, np.ndarray]:
        agents, value = self.agents, self.value
        v, exits = value.networks.at(x), value.exits.holds(x, agents.count)
        jumps, stops = Jumps(agents, value.networks, x), exits.copy()
        found = agents.derivatives(v) | agents.named(controls_at(agents, value, x, jumps.after(v)))
        found |= jumps.fields(stops, [each.holds(x, agents.count) for each in value.pushes])
        for impulse in self.problem.process.impulses:
            exits &= ~found[impulse.name]
        if exit_value := agents.objective.exit_value:
            floor = agents.values(exit_value, x)
            # On a border, an exit value that jumps may be read on its lower side.
            is_inside = exits & ~np.isin(x, self.thresholds())[:, None]
            found["v"] = np.where(is_inside, floor, np.fmax(v[0], floor))
        for _, side, end in self.problem.ends:
            if end.kind == "value" and (here := x == agents.interval.box[side]).any():
                given = agents.values(end.given, x[here])
                is_better = stops[here] & (found["v"][here] > given)
                found["v"][here] = np.where(is_better, found["v"][here], given)
                exits[here], stops[here] = exits[here] | ~is_better, True
        if self.density:
            g = self.density.networks.at(x) @ self.population.outputs.g.T
            g = np.where(stops & ~self._is_border(x) | (g[0] < 0), 0.0, g)
            for side in (0, 1):
                self._fill_cell(g, x, side)
            found |= dict(zip(self.density_names, g, strict=True))
        return found | {"exits": exits}

    def cell(self, side: int) -> tuple[np.ndarray, np.ndarray] | None:
        """In a cell on an end, g = size (distance / width) ** (power - 1). These two numbers give
        it the cell's mass, without any atom, and make it meet the piece beside it."""
        assert self.density
        networks, end, way = self.density.networks, self.agents.interval.box[side], 1 - 2 * side
        if end not in self.density.cells.centres:
            return None
        edge = networks.pieces.edges[[1 - 3 * side]]
        k = np.array([0, 1]) * way + side * (networks.pieces.size - 1)
        mean, beside = (
            networks(networks.reading(edge.repeat(2), k))[0] @ self.population.outputs.g.T
        )
        mean = mean.clip(0) * (1 - self.quadrature.held[side])
        power = np.nan_to_num(beside / mean, nan=1).clip(*POWERS)
        return mean * power, power

    def _fill_cell(self, g: np.ndarray, x: np.ndarray, side: int) -> None:
        if not (self.density and (cell := self.cell(side))):
            return
        (size, power), pieces, way = cell, self.density.networks.pieces, 1 - 2 * side
        width, end = pieces.widths[-side], self.agents.interval.box[side]
        is_inside = way * (x - pieces.edges[1 - 3 * side]) < 0
        distance = np.abs(x[is_inside, None] - end).clip(NEAREST * width)
        own = size * (distance / width) ** (power - 1)
        slope = own * (power - 1) / distance
        g[:, is_inside] = own, way * slope, slope * (power - 2) / distance

    def _is_border(self, x: np.ndarray) -> np.ndarray:
        return np.isin(x, self.agents.interval.box)[:, None]

    def fields(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """v and g with their derivatives, the controls, and `exits`."""
        parts = [self._fields(x[k : k + CHUNK]) for k in range(0, max(x.size, 1), CHUNK)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _distinct(self, borders: np.ndarray) -> list[float]:
        low, high = self.agents.interval.box
        places = np.sort([x for x in borders.ravel() if low < x < high])
        is_apart = np.diff(places, prepend=-np.inf) > SAME_THRESHOLD * self.agents.span(places)
        return places[is_apart].tolist()

    @cached_property
    def _thresholds(self) -> dict[str, list[float]]:
        """Of "exit", and of each impulse and push."""
        process, exits = self.problem.process, self.value.exits
        found = Jumps.borders_by_kind(self.agents, self.value.networks, exits)
        found |= zip(
            (x.name for x in process.pushes), (x.borders for x in self.value.pushes), strict=False
        )
        return {name: self._distinct(x) for name, x in found.items()}

    def points_of_return(self) -> list[float]:
        """On which jumps from many places land."""
        x = nodes.survey(self.value.networks, self.agents.breaks).beside
        return Jumps(self.agents, self.value.networks, x).fixed_places(with_fronts=False)

    def thresholds(self) -> list[float]:
        """Of exit."""
        return self._thresholds["exit"]

    def all_thresholds(self) -> list[float]:
        """Of exit, and of each impulse and push."""
        return [x for each in self._thresholds.values() for x in each]

    @cached_property
    def _arrivals(self) -> Arrivals:
        assert self.density
        return arrivals_of(self.population, self.density)

    @cached_property
    def _forward(self) -> Forward:
        assert self.density
        return forward_equation(self.population, self.density, QUADRATURE, None, self._arrivals)

    @cached_property
    def quadrature(self) -> Masses:
        agents, density = self.agents, self.density
        assert density
        forward = self._forward
        hjb = equation(agents, self.value, sample := forward.sample)
        g = sample.values(density.networks) @ forward.outputs.g.T
        masses = forward.weights * np.where(forward.is_empty[:, None], 0, g[0])
        # Over time, a steep front of g is followed by waves that add up to nothing.
        masses = masses.clip(0) if self.is_stationary else masses
        is_point = sample.shares + np.zeros(sample.x.shape) > 0
        held = np.array([_share_held(agents, forward, g, masses, side) for side in (0, 1)])
        for side in (0, 1):
            atom = held[side] * masses[-side].sum(axis=0)
            masses[-side] *= 1 - held[side]
            masses[-side, -side], is_point[-side, -side] = atom, True
        fields = agents.derivatives(hjb.v) | agents.named(hjb.controls)
        masses = masses[is_point] / (1.0 if forward.has_entry else masses.sum())
        return Masses(sample.x[is_point], masses, {k: x[is_point] for k, x in fields.items()}, held)

    def atoms(self) -> dict[str, np.ndarray]:
        """The mass on each end that may hold some, in each regime."""
        if not self.density:
            return {}
        masses = self._shaped(self.quadrature.masses)
        return {name: masses[-side] for name, (_, side) in self.problem.outputs.atoms.items()}

    @cached_property
    def _means(self) -> tuple[dict[str, float], Summed]:
        x, masses, fields, _ = self.quadrature
        assert self.density
        of_training = min(OF_THE_ERROR * self.density.progress.error, DATED_NOISE)
        beside = Beside({self.agents.interval.name: x, **self.problem.regimes})
        held = {name: np.zeros(self._shaped(masses).shape, bool) for name in self.atoms()}
        for name, (_, side) in self.problem.outputs.atoms.items():
            held[name][-side] = True
        return summed(
            self.problem,
            beside,
            self._shaped(masses),
            {name: self._shaped(each) for name, each in fields.items()},
            tails_of(self.problem, [self.agents.marks]),
            held,
            max(NOISE if self.is_stationary else DATED_NOISE, of_training),
        )

    def _entrant_value(self) -> dict[str, float]:
        agents, value = self.agents, self.value
        if agents.problem.process.entry is None:
            return {}
        hjb = equation(agents, value, sample := Sample(value.networks, agents.breaks, QUADRATURE))
        flows = np.where(sample.shares[:, None] > 0, sample.weights[..., None] * entry_of(hjb), 0)
        edges = sample.pieces.edges
        return results.entrant_value(
            np.append(flows, arrivals(agents, edges)), np.append(hjb.v[0], self.fields(edges)["v"])
        )

    @cached_property
    def integrals(self) -> dict[str, float]:
        """The scalars, by Gauss's rule on the pieces. A tail is summed as a series."""
        found = self._entrant_value()
        for name, places in self._thresholds.items():
            found |= named_thresholds(places, name)
        if not self.density:
            return found
        means, series = self._means
        found |= {"mass": self.quadrature.masses.sum()} | means | series.infinite()
        found |= {name: x.sum() for name, x in self.atoms().items()}
        if self.problem.process.has_jumps:
            hjb = equation(self.agents, self.value, self._forward.sample)
            flows = jump_flows(hjb, self._forward, self._arrivals, self.density.networks)
            found |= {f"{name}_rate": x / found["mass"] for name, x in flows.items()}
        return {name: float(x) for name, x in found.items()}

    def on_the_focus(self) -> dict[str, np.ndarray]:
        return self.fields(np.linspace(*self.agents.interval.focus, COMPARED + 2)[1:-1])

    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray] | None:
        return self.quadrature[:2] if self.density else None

    def reasons(self) -> dict[str, str]:
        """Why a moment is infinite, by its name."""
        return self._means[1].reasons(self.problem) if self.density else {}

    def nodes(self) -> np.ndarray:
        """As many as the curvature of v and g calls for."""
        agents, density, (low, high) = self.agents, self.density, self.agents.interval.focus
        sample = nodes.survey((density or self.value).networks, agents.breaks)
        edges, lengths = sample.pieces.edges, sample.lengths[..., None]
        v = np.abs(equation(agents, self.value, sample).v)
        in_focus = ((edges[1:] > low) & (edges[:-1] < high))[:, None, None]
        local = v[0, :, 1:-1].max(axis=(1, 2), keepdims=True)
        size = local[in_focus].max() or 1.0
        demands = v[2] * lengths**2 / np.where(in_focus, size, 1e3 * np.maximum(local, size))
        if self.problem.controls:
            demands = np.maximum(demands, in_focus * (lengths / (high - low)).clip(0, 1))
        if density:
            g = sample.values(density.networks) @ self.population.outputs.g.T
            demands = np.maximum(
                demands, nodes.of_density(sample, g / self.quadrature.masses.sum())
            )
        found = nodes.graded(sample, demands, density.cells if density else None, agents.count)
        if not self.problem.process.has_jumps:
            return found
        # g may jump where mass lands or an action begins, which takes a node on each side.
        x = nodes.survey(self.value.networks, self.agents.breaks).beside
        places = Jumps(self.agents, self.value.networks, x).fixed_places(with_fronts=True)
        places += self.all_thresholds()
        return np.union1d(found, np.add.outer(places, (high - low) * np.array([-BESIDE, BESIDE])))

    @property
    def tails(self) -> Summed:
        return self._means[1]

    @cached_property
    def on_a_grid(self) -> OnGrid:
        x = self.nodes()
        fields = self.fields(x)
        body: np.ndarray | float = 1.0
        if self.density:
            fields["g"] = nodes.with_cells(self.density, x, fields["g"], *self.quadrature[:2])
            kept = self._means[1].body.reshape(self.quadrature.x.size, -1)[:, 0]
            body = self._shaped(np.interp(x, self.quadrature.x, kept)[:, None] + 0 * fields["g"])
        shaped = {name: self._shaped(each) for name, each in fields.items()}
        return OnGrid([x, *self.problem.regimes.values()], shaped, body)
