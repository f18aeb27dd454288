"""The networks, read at any points, under integrals, and on the grid of a result."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...data.answers import agents as results
from ...data.answers.tails import Summed, summed
from ...models.contract import Answer
from ...models.exits import named_thresholds
from ...models.moments import Beside
from ...problem.marks import tails_of
from ...problem.prices import Prices
from .agents import Agents
from .density import Density, forward_equation
from .forward import Forward, Outputs
from .population import arrivals, entry_of
from .sample import Sample
from .value import Value, controls_at, equation

QUADRATURE = 32
"""Gauss points on each piece."""
INTERPOLATION = 3e-8
"""The relative error of straight lines between a result's nodes, as far as their number allows."""
FEWEST_NODES, MOST_NODES = 24, 32_768
"""On each piece, and in all."""
SAME_THRESHOLD = 1e-7
"""Regimes whose thresholds are within this share of the range have one threshold."""
NO_DRIFT = 1e-6
"""On an end, this share of the drift in its cell is rounding."""
LEAST_POWER = 0.1
"""Of the distance from an end, in the mass beside its atom. At a constraint it is a half."""
CHUNK = 8192


class Masses(NamedTuple):
    """At the points of a quadrature, of which the first and the last are the ends."""

    x: np.ndarray
    masses: np.ndarray
    """Those on the ends are atoms."""
    fields: Mapping[str, np.ndarray]
    held: np.ndarray
    """For each end, the share of the last piece's mass that is its atom."""


def _share_held(forward: Forward, g: np.ndarray, masses: np.ndarray, side: int) -> np.ndarray:
    """Of a cell on an end, the atom is what the power of the density beside it does not explain."""
    agents, drift, inward = forward.agents, forward.motion.drift[-side], 1 - 2 * side
    is_natural = (
        agents.marks.ends[side].degenerate and agents.interval.ends[side].kind != "constraint"
    )
    if is_natural or not forward.is_cell[-side]:
        return np.zeros(agents.count)
    stays = inward * drift[-side] <= NO_DRIFT * np.abs(drift).max(axis=0)
    stays &= forward.motion.diffusion[-side, -side] == 0
    (beside, slope), width = g[:2, 1 - 3 * side, -side], forward.sample.pieces.widths[-side]
    power = np.nan_to_num(1 + inward * width * slope / beside, nan=1).clip(LEAST_POWER)
    return stays * np.nan_to_num(1 - width * beside / power / masses[-side].sum(axis=0)).clip(0, 1)


class Solution:
    """Arrays have an axis for the points, and one for the combinations of regimes."""

    def __init__(self, agents: Agents, value: Value, density: Density | str) -> None:
        self.agents, self.problem, self.value = agents, agents.problem, value
        self.density, self.missing = (
            (None, density) if isinstance(density, str) else (density, None)
        )

    @property
    def error(self) -> float:
        """The largest that the residuals on any piece could cause, when they were last measured."""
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
        found = agents.derivatives(v) | agents.named(controls_at(agents, value, x, v))
        if exit_value := agents.objective.exit_value:
            floor = agents.values(exit_value, x)
            found["v"] = np.where(exits, floor, np.fmax(v[0], floor))
        for _, side, end in self.problem.ends:
            if end.kind == "value" and (here := x == agents.interval.box[side]).any():
                given = agents.values(end.given, x[here])
                exits[here] &= found["v"][here] > given
                found["v"][here] = np.where(exits[here], found["v"][here], given)
                exits[here] = True
        if self.density:
            g = self.density.networks.at(x) @ Outputs.of(agents).g.T
            g = np.where(exits & ~self._is_border(x) | (g[0] < 0), 0.0, g)
            for side, edge in enumerate(self.density.networks.pieces.edges[[1, -2]]):
                g[:, (2 * side - 1) * (x - edge) > 0] *= 1 - self.quadrature.held[side]
            found |= dict(zip(self.density_names, g, strict=True))
        return found | {"exits": exits}

    def _is_border(self, x: np.ndarray) -> np.ndarray:
        return np.isin(x, self.agents.interval.box)[:, None]

    def fields(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """v and g with their derivatives, the controls, and `exits`."""
        parts = [self._fields(x[k : k + CHUNK]) for k in range(0, max(x.size, 1), CHUNK)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def thresholds(self) -> list[float]:
        low, high = self.agents.interval.box
        places = np.sort([x for x in self.value.exits.borders.ravel() if low < x < high])
        is_apart = np.diff(places, prepend=-np.inf) > SAME_THRESHOLD * self.agents.span(places)
        return places[is_apart].tolist()

    @cached_property
    def quadrature(self) -> Masses:
        agents, density = self.agents, self.density
        assert density
        sample = Sample(density.networks, agents.marks, QUADRATURE)
        forward = forward_equation(agents, self.value, density, sample)
        g = sample.values(density.networks) @ forward.outputs.g.T
        masses = forward.weights * np.where(forward.is_empty[:, None], 0, g[0]).clip(0)
        is_point = sample.shares + np.zeros(sample.x.shape) > 0
        held = np.array([_share_held(forward, g, masses, side) for side in (0, 1)])
        for side in (0, 1):
            atom = held[side] * masses[-side].sum(axis=0)
            masses[-side] *= 1 - held[side]
            masses[-side, -side], is_point[-side, -side] = atom, True
        fields = agents.derivatives(forward.hjb.v) | agents.named(forward.hjb.controls)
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
        )

    def _entrant_value(self) -> dict[str, float]:
        agents, value = self.agents, self.value
        if agents.problem.process.entry is None:
            return {}
        hjb = equation(agents, value, sample := Sample(value.networks, agents.marks, QUADRATURE))
        flows = np.where(sample.shares[:, None] > 0, sample.weights[..., None] * entry_of(hjb), 0)
        edges = sample.pieces.edges
        return results.entrant_value(
            np.append(flows, arrivals(agents, edges)), np.append(hjb.v[0], self.fields(edges)["v"])
        )

    @cached_property
    def totals(self) -> dict[str, float]:
        """The scalars, by Gauss's rule on the pieces. A tail is summed as a series."""
        found = named_thresholds(self.thresholds()) | self._entrant_value()
        if not self.density:
            return found
        means, series = self._means
        found |= {"mass": self.quadrature.masses.sum()} | means | series.infinite()
        found |= {name: x.sum() for name, x in self.atoms().items()}
        return {name: float(x) for name, x in found.items()}

    def size_of(self, name: str) -> float:
        """What a change of a total is relative to. A mean near zero has the size of its spread."""
        size = abs(self.totals[name])
        if name in self.problem.outputs.atoms:
            return self.totals["mass"]
        if name == f"mean_{self.agents.interval.name}":
            return max(size, np.ptp(self.agents.interval.focus) / 100)
        return size or 1.0

    def reasons(self) -> dict[str, str]:
        """Why a moment is infinite, by its name."""
        return self._means[1].reasons(self.problem) if self.density else {}

    def nodes(self) -> np.ndarray:
        """Even in each piece's coordinate, and as many as the curvature of v and g calls for."""
        agents, density = self.agents, self.density
        networks = (density or self.value).networks
        sample, pieces = Sample(networks, agents.marks, 8), networks.pieces
        fields, (low, high) = self.fields(sample.x[:, 1:-1].ravel()), agents.interval.focus
        shape, lengths = (pieces.size, 8, -1), sample.lengths[:, 1:-1, None]

        in_focus = (pieces.edges[1:] > low) & (pieces.edges[:-1] < high)
        bends = np.abs(fields[agents.bend]).reshape(shape) * lengths**2
        size = np.abs(fields["v"].reshape(shape)[in_focus]).max() or 1.0
        local = np.abs(fields["v"]).reshape(shape).max(axis=(1, 2), keepdims=True)
        demands = bends / np.where(in_focus[:, None, None], size, 1e3 * np.maximum(local, size))
        if self.problem.controls:
            demands = np.maximum(
                demands, in_focus[:, None, None] * (lengths / (high - low)).clip(0, 1)
            )
        if density:
            _, slope, bend = (np.abs(fields[x]).reshape(shape) for x in self.density_names)
            masses = (bend * lengths + slope) * lengths**2
            demands = np.maximum(demands, masses / self.quadrature.masses.sum())
        counts = np.sqrt(np.nan_to_num(demands).max(axis=(1, 2)).clip(0, 1e3) / 8 / INTERPOLATION)
        counts = (counts * min(1, MOST_NODES / agents.count / (counts.sum() + 1))).astype(
            int
        ) + FEWEST_NODES
        for k in pieces.locate(density.cells.borders.mean(axis=1)) if density else ():
            counts[k] = 1 if k in (0, pieces.size - 1) else 2
        found = [pieces.edges, sample.beside[:, [0, -1]].ravel()]
        for k, count in enumerate(counts):
            one = type(pieces)(pieces.edges[k : k + 2], pieces.folds[k : k + 1])
            found.append(one.place(np.arange(1, count) / count)[0])
        return np.unique(np.concatenate(found))

    def _with_cells(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The node at the centre of each cell gives it its mass, under the trapezoid rule."""
        assert self.density
        points, masses, *_ = self.quadrature
        networks = self.density.networks
        for centre, k in zip(
            self.density.cells.centres,
            networks.pieces.locate(self.density.cells.borders.mean(axis=1)),
            strict=True,
        ):
            low, high = networks.pieces.edges[k : k + 2]
            own = np.flatnonzero((x >= low) & (x <= high))
            if k > 0:
                g[own[0]] = networks(networks.reading(x[own[:1]], np.array([k - 1])))[
                    0, 0, : g.shape[1]
                ].clip(0)
            middle = own[np.abs(x[own] - centre).argmin()]
            sizes, g[middle] = np.convolve(np.diff(x[own]), [0.5, 0.5]), 0
            rest = masses[(points >= low) & (points <= high)].sum(axis=0) - sizes @ g[own]
            g[middle] = rest.clip(0) / sizes[middle - own[0]]
        return g

    def answer(self, prices: Prices, scalars: Mapping[str, float], mass_ratio: float) -> Answer:
        """At prices that differ from the agents' own at most in the number of entrants."""
        x = self.nodes()
        fields, body = self.fields(x), 1.0
        if self.density:
            fields["g"] = self._with_cells(x, fields["g"]) * mass_ratio
            kept = self._means[1].body.reshape(self.quadrature.x.size, -1)[:, 0]
            body = self._shaped(np.interp(x, self.quadrature.x, kept)[:, None] + 0 * fields["g"])
        shaped = {name: self._shaped(each) for name, each in fields.items()}
        axes = [x, *self.problem.regimes.values()]
        return results.answer(
            self.problem.at(prices), axes, shaped, {**prices, **scalars}, self.missing, body
        )
