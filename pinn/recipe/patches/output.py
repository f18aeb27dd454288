"""The networks, read at any points, under integrals, and on the grid of a result."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ....audit import ON_BREAKS
from ....data.answers import agents as results
from ....data.answers.tails import Summed, summed, tails_of
from ....models.moments import Beside
from ....numerics.projection import along_axis, edge
from ..agents.totals import BaseSolution, OnGrid
from . import actions, density, nodes, value
from .choices import Choices
from .focus import size_of
from .grid import CHUNK, Places
from .hjb import Hjb
from .networks import Patchwork

NOISE, DATED_NOISE = 1e-6, 1e-3
"""The share of a moment below which the tail of g may be all error; and the same over time."""
JUMP = 0.01
"""Of the size of v: more than the networks can miss of an exit value between two points."""
ON_IT = 1e-12
"""Of a range: the rounding within which a place is on a break."""
COMPARED = 12
"""Points of the focus, along each state."""


class Solution(BaseSolution):
    """Arrays have an axis for each state."""

    def __init__(
        self, hjb: Hjb, networks: Patchwork, missing: str | None, is_stationary: bool = True
    ) -> None:
        """`missing` is the reason why its masses are no density."""
        self.hjb, self.networks, self.agents, self.grid = hjb, networks, hjb.agents, hjb.grid
        self.problem, self.missing = hjb.problem, missing
        self.noise = NOISE if is_stationary else DATED_NOISE
        is_known = missing is None and isinstance(networks.masses, np.ndarray)
        self.masses = np.asarray(networks.masses) if is_known else None

    @property
    def error(self) -> float:
        return self.networks.progress.error

    @cached_property
    def policy(self) -> value.Policy:
        return value.policy_of(self.hjb, self.networks)

    @property
    def slack(self) -> float:
        """v is not an exit value that lies further than this below the networks."""
        return float(JUMP * size_of(self.hjb, self.networks.v))

    @cached_property
    def _held(self) -> list[np.ndarray]:
        """Along each state."""
        return [density.held(self.hjb, self.policy.motion, k) for k in range(len(self.grid.axes))]

    @cached_property
    def held(self) -> dict[str, np.ndarray]:
        """By the name of each atom on an end."""
        found = {}
        for name, (state, side) in self.problem.outputs.atoms.items():
            axis = self.problem.states.index(state)
            found[name] = np.zeros(self.grid.shape, bool)
            found[name][edge(axis, side)] = self._held[axis][edge(axis, side)]
        return found

    @cached_property
    def parts(self) -> nodes.Parts:
        assert self.masses is not None
        spread, atoms = self.masses.copy(), dict[tuple[int, float], np.ndarray]()
        for k, axis in enumerate(self.grid.axes):
            lines, is_held = spread.swapaxes(0, k), self._held[k].swapaxes(0, k)
            for point, inner in zip(*axis.on_edges, strict=True):
                if not (point in (0, axis.size - 1) or is_held[point].any()):
                    continue
                # The point on the edge also stands for some of the density beside it.
                beside = lines[inner] * axis.weights[point] / axis.weights[inner]
                atom = (lines[point] - beside.clip(0)).clip(0) * is_held[point]
                lines[point] -= atom
                place = k, float(axis.x[point])
                atoms[place] = atoms.get(place, 0) + np.expand_dims(atom, 0).swapaxes(0, k)
        return nodes.Parts(spread, atoms)

    def _controls(self, places: Places, given: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The best for the networks' derivatives; or with viscosity, the nearest point's."""
        if not self.problem.controls:
            return {}
        points, near = (
            self.agents.points(places.x),
            np.array([*map(places.nearest, self.policy.controls)]),
        )
        choices = Choices(self.agents, points, points)
        for k, axis in enumerate(self.grid.axes):
            # Where an atom sits on a break, neither side's slope gives its controls.
            x, breaks = points[self.problem.states[k]], axis.pieces.edges[axis.is_corner][1:-1]
            sides = sum(
                np.where(x < at, -1, 1) * (abs(x - at) <= ON_IT * np.ptp(axis.x)) for at in breaks
            )
            choices.fixed[f"inward {k}"] += (sides * places.nearest(self._held[k])).ravel()
        gains = {k: places.read(x) for k, x in self.hjb.jump_gains(self.networks.v).items()}
        is_kept = places.nearest(self.networks.viscous.any(axis=0) | self.hjb.is_forced)
        for k, side, _ in (x for x in self.problem.ends if x[2].kind == "value"):
            # v's slope along such an end says nothing of the choices beside it.
            on_end = points[self.problem.states[k]] == self.grid.axes[k].x[-side]
            beside = self.policy.controls.take([1 - 3 * side] * self.grid.shape[k], k + 1)
            near, is_kept = np.where(on_end, [*map(places.nearest, beside)], near), is_kept | on_end
        terms = choices.improved(choices.local({**given, **gains}), near, is_kept.ravel())
        return dict(zip(self.problem.controls, terms[: len(near)].reshape(near.shape), strict=True))

    def fields(self, places: Places, with_controls: bool = True) -> dict[str, np.ndarray]:
        """v with its derivatives, the controls, and `exits`."""
        problem, networks = self.problem, self.networks
        found = {name: places.read(networks.v, *x) for name, x in self.agents.terms.items()}
        points, exits = self.agents.points(places.x), np.zeros(found["v"].shape, bool)
        if self.agents.objective.exit_value:
            floor = self.agents.exit_value(points)
            exits = places.all_around(networks.stops & ~self.hjb.is_forced) | (
                found["v"] <= floor["v"]
            )
            # On a border, an exit value that jumps may be read on its lower side.
            exits &= floor["v"] > found["v"] - self.slack
            found = {name: np.where(exits, floor[name], x) for name, x in found.items()}
        found |= self._controls(places, found) if with_controls else {}
        found |= {k: places.read(x) for k, x in self.hjb.jumps.choices(networks.v).items()}
        for action, is_used in zip(problem.process.actions, networks.acts, strict=True):
            found[action.name] = places.all_around(is_used) & ~exits
        for axis, side, end in (x for x in problem.ends if x[2].kind == "value"):
            if (here := points[problem.states[axis]] == problem.intervals[axis].box[side]).any():
                given = problem.evaluate(end.given, {name: x[here] for name, x in points.items()})
                found["v"][here] = np.where(exits[here], np.fmax(found["v"][here], given), given)
                exits[here] = True
        return found | {"exits": exits}

    def _density(self, places: Places) -> dict[str, np.ndarray]:
        """With its derivatives, and without any atom."""
        if self.masses is None:
            return {}
        g = self.parts.spread / self.grid.weights
        found = {f"g{name[1:]}": places.read(g, *x) for name, x in self.agents.terms.items()}
        return {name: np.where(found["g"] > 0, x, 0.0) for name, x in found.items()}

    @property
    def density_names(self) -> list[str]:
        return [
            *(f"g{name[1:]}" for name in self.agents.terms),
            *self.problem.outputs.atoms,
            *ON_BREAKS,
        ]

    def at(self, x: Sequence[np.ndarray], with_controls: bool = True) -> dict[str, np.ndarray]:
        """At a list of points: v and g with their derivatives, the controls, and `exits`."""
        starts = range(0, max(x[0].size, 1), CHUNK)
        chunks = [Places(self.grid, [own[k : k + CHUNK] for own in x], False) for k in starts]
        parts = [self.fields(each, with_controls) | self._density(each) for each in chunks]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def on(self, x: Sequence[np.ndarray], with_density: bool = True) -> dict[str, np.ndarray]:
        """The same on a product of axes. Each atom comes too, as a density along its end."""
        places = Places(self.grid, x, True)
        found = self.fields(places) | (self._density(places) if with_density else {})
        for name, (state, side) in self.problem.outputs.atoms.items() if "g" in found else ():
            other = 1 - (axis := self.problem.states.index(state))
            matrix = self.grid.axes[other].density_at(x[other])
            atom = self.parts.atoms[axis, float(self.grid.axes[axis].x[-side])]
            found[name] = along_axis(other, matrix, atom).clip(0)
        return found | (self._on_breaks(x) if "g" in found else {})

    def _on_breaks(self, x: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Any atoms between the ends, each at the nearest of these places."""
        found = dict[str, np.ndarray]()
        for (axis, at), atom in self.parts.atoms.items():
            if self.grid.axes[axis].x[0] < at < self.grid.axes[axis].x[-1]:
                other, nearest = 1 - axis, np.abs(x[axis] - at).argmin()
                along = along_axis(other, self.grid.axes[other].density_at(x[other]), atom)
                is_there = self.grid.along(axis, np.arange(x[axis].size) == nearest)
                found[ON_BREAKS[axis]] = found.get(ON_BREAKS[axis], 0) + is_there * along.clip(0)
        return found

    def on_the_focus(self) -> dict[str, np.ndarray]:
        x = [np.linspace(*own.focus, COMPARED + 2)[1:-1] for own in self.problem.intervals]
        return self.on(x, with_density=False)

    def marginal(self, axis: int) -> tuple[np.ndarray, np.ndarray] | None:
        if self.masses is None:
            return None
        return self.grid.axes[axis].x, self.masses.swapaxes(0, axis).reshape(
            self.grid.shape[axis], -1
        )

    @cached_property
    def _means(self) -> tuple[dict[str, float], Summed]:
        assert self.masses is not None
        networks, axes = self.networks, [_apart(x.x, x.beside, x.inner()) for x in self.grid.axes]
        fields = self.hjb.derivatives(networks.v, networks.viscosity) | self.policy.chosen
        beside = Beside(results.named(self.problem, [*axes, *self.problem.regimes.values()]))
        tails = tails_of(self.problem, self.agents.marks)
        return summed(self.problem, beside, self.masses, fields, tails, self.held, self.noise)

    def _jump_flows(self) -> dict[str, np.ndarray]:
        """At each point, the jumps made or the distance pushed, in a unit of time."""
        hjb, (*_, waiting, motion), problem = self.hjb, self.policy, self.problem
        found = {name: rate * x.chance for name, (rate, x) in waiting.far.jumps.items()}
        found |= actions.speeds(hjb, waiting, self.networks.acts)
        parts = hjb.operators.parts(motion, ["weak"] * 2, np.zeros((2, *self.grid.shape)))
        for axis, side, weight in hjb.on_ends(parts) if problem.process.pushes else ():
            for push in problem.process.pushes:
                if push.name == problem.intervals[axis].ends[side].push:
                    speed = problem.number(push.direction[problem.states[axis]])
                    found[push.name][edge(axis, side)] -= weight / speed
                    for rate, x in motion.far.jumps.values():
                        if beyond := x.past_ends.get((axis, side)):
                            found[push.name] += rate * beyond.mean(np.ones(1)) / abs(speed)
        return found

    @cached_property
    def integrals(self) -> dict[str, float]:
        """By Lobatto's rule. A tail is summed as a series."""
        entering = density.entrants(self.hjb, self.policy.motion, self.policy.chosen)
        found = results.entrant_value(entering, self.networks.v)
        if self.masses is not None:
            means, series = self._means
            found |= {"mass": self.masses.sum()} | means | series.infinite()
            found |= {name: self.masses[x].sum().clip(0) for name, x in self.held.items()}
            for name, x in self._jump_flows().items() if self.problem.process.has_jumps else ():
                found[f"{name}_rate"] = (x * self.masses).sum() / self.masses.sum()
        return {name: float(x) for name, x in found.items()}

    @property
    def tails(self) -> Summed:
        return self._means[1]

    @cached_property
    def on_a_grid(self) -> OnGrid:
        problem, x = self.problem, nodes.placed([self], nodes.MOST_NODES)
        axes, fields = [*x, *problem.regimes.values()], self.on(x, with_density=False)
        body: np.ndarray | float = 1.0
        if self.masses is not None:
            series = self._means[1]
            totals = {k: own for k, own in self.integrals.items() if k not in series.in_tails()}
            masses = nodes.masses_at(self, x, nodes.gathering(self.grid, x))
            fields["g"] = nodes.density_of(self.problem, axes, masses, fields, totals)
            body = Places(self.grid, x, True).nearest(series.body)
        return OnGrid(axes, fields, body)


def _apart(x: np.ndarray, beside: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The points, with the two on each edge a little apart, since a moment may jump there."""
    return np.concatenate([x[:1], (beside + 1e-6 * (inner - x))[1:-1], x[-1:]])
