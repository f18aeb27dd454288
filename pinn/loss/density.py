"""The rows of a stationary density: the forward equation, its mass, and market clearing."""

from collections.abc import Mapping
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from ...models import InputError
from ...models.moments import on_nodes
from ...models.quadrature import gauss_rule
from ...problem import prices
from .agents import AgentRows, Here
from .graphs import TorchProgram
from .jets import Jet, Network
from .points import end_name, is_at, is_inside

PIECES, ORDER = {1: 24, 2: 8}, {1: 8, 2: 5}
"""By the number of states: of Gauss's rule on the focus. A third as many lie toward each end."""


class DensityRows:
    def __init__(self, agents: AgentRows) -> None:
        self.agents, self.problem, process = agents, agents.problem, agents.problem.process
        causes = {
            "over time": self.problem.time,
            "in more than two continuous states": len(self.problem.states) > 2,
            "with jumps, impulses or pushes": process.has_jumps,
            "with entry at a point": process.entry and process.entry.points,
            "if a condition takes a statistic": prices.statistics_read(self.problem),
        }
        for cause in (name for name, holds in causes.items() if holds):
            raise InputError(
                f"There are no residuals for a density {cause}. Let the network return v alone."
            )
        self.conditions = TorchProgram([x.branches[0] for x in self.problem.conditions])
        counts = [x.size for x in self.problem.regimes.values()]
        self.volume = float(np.prod([*agents.widths.values(), *counts]))

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights on the whole box."""
        count, nodes, weights = len(self.problem.states), {}, {}
        for name, box, _, focus, ends, *_ in self.problem.intervals:
            edges, steps = [np.linspace(*focus, PIECES[count] + 1)], PIECES[count] // 3
            for side, step in enumerate(np.diff(edges[0])[[0, -1]] * [-1, 1]):
                if ends[side].is_infinite:
                    edges.append(focus[side] + np.geomspace(step, box[side] - focus[side], steps))
                else:
                    edges.append(box[side] - step * np.append(0.5 ** np.arange(1, steps), 0))
            nodes[name], weights[name] = gauss_rule(
                np.unique(np.concatenate(edges).clip(*box)), ORDER[count]
            )
        points = on_nodes(nodes | self.problem.regimes)
        sizes = on_nodes(
            weights | {name: np.ones(x.size) for name, x in self.problem.regimes.items()}
        )
        return np.transpose([points[x].ravel() for x in self.agents.states]), np.prod(
            [*sizes.values()], axis=0
        ).ravel()

    def _fluxes(self, here: Here, jet: Jet) -> list[Tensor]:
        """Along each state: drift g - the divergence of (covariance g / 2)."""
        process, g = self.problem.process, jet(1)
        columns, sizes = (
            [jet.states.index(x) for x in self.problem.states],
            [*map(here, process.volatility)],
        )
        found = [
            here(x) * g - jet.gradient(size**2 * g)[:, k] / 2
            for x, size, k in zip(process.drift, sizes, columns, strict=True)
        ]
        for (i, j), correlation in process.correlations.items():
            slopes = jet.gradient(here(correlation) * sizes[i] * sizes[j] * g) / 2
            found[i], found[j] = found[i] - slopes[:, columns[j]], found[j] - slopes[:, columns[i]]
        return found

    def _switches(self, here: Here, jet: Jet, scalars: Mapping[str, Tensor]) -> Tensor:
        """The net inflow from other regimes."""
        problem, found = self.problem, 0 * jet(1)
        for state, values in problem.regimes.items():
            column = jet.states.index(state)
            own = (
                (jet.points[:, [column]] - jet.points.new_tensor(np.asarray(values)))
                .abs()
                .argmin(1)
            )
            for start, value in enumerate(values):
                moved = jet.points.detach().clone()
                moved[:, column] = float(value)
                other, given = self.agents.read(jet.network, moved, scalars)
                there = Here(self.agents, given, other, slice(None), True)
                for _, _, end, rate in (
                    x for x in problem.process.switches if x[:2] == (state, start)
                ):
                    found = found + there(rate) * other(1) * (
                        1.0 * (own == end) - 1.0 * (own == start)
                    )
        return found

    def _totals(
        self, network: Network, like: Tensor, scalars: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        points, weights = map(like.new_tensor, self.quadrature)
        jet, given = self.agents.read(network, points, scalars)
        here, masses = Here(self.agents, given, jet, slice(None), True), weights * jet(1)
        functions = {f"mean_{x}": given[x] for x in self.problem.dimensions}
        functions |= {name: here(x) for name, x in self.problem.outputs.moments.items()}
        found = {"mass": masses.sum()} | {
            k: masses @ x / masses.sum() for k, x in functions.items()
        }
        if self.problem.entry_density:
            entrants = weights * here(self.problem.entry_density)
            found |= {
                "entrants": entrants.sum(),
                "entrant_value": entrants @ jet(0) / entrants.sum(),
            }
        return found

    @cached_property
    def scales(self) -> tuple[float, list[float]]:
        """Of the mass and of each condition, under a flat density and a flat v."""
        problem, (size, rate) = self.problem, self.agents.sizes
        like = torch.zeros(1, dtype=torch.float64)
        scalars = {name: like.new_tensor(x) for name, x in problem.values.items()}
        totals = self._totals(
            lambda x: x.new_tensor([size, 1 / self.volume]) + 0 * x[:, :1], like, scalars
        )
        known = {name: float(x.detach()) for name, x in totals.items()}
        known["mass"] = mass = known["entrants"] / rate if "entrants" in known else 1.0
        if not problem.prices:
            return mass, []
        for name in (x for x in prices.totals_read(problem) if x not in known):
            raise InputError(f"A condition takes {name}, which a network's density does not give.")
        inputs = [
            *(problem.values[x] for x in problem.prices),
            *(known[x] for x in prices.totals_read(problem)),
        ]
        sums = np.abs(np.hstack(prices.slopes_of_gaps(problem, known)[:2]) * inputs).sum(axis=1)
        return mass, np.where(np.isfinite(sums) & (sums > 0), sums, 1.0).tolist()

    def __call__(
        self, jet: Jet, given: Mapping[str, Tensor], scalars: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        problem, agents, (mass, of_conditions) = self.problem, self.agents, self.scales
        here, g = Here(agents, given, jet, slice(None), True), jet(1)
        fluxes, size, rate = self._fluxes(here, jet), mass / self.volume, agents.sizes[1]
        inflow = (
            here(problem.entry_density)
            - here(problem.process.death) * g
            + self._switches(here, jet, scalars)
        )
        for state, flux in zip(problem.states, fluxes, strict=True):
            inflow = inflow - jet.gradient(flux)[:, jet.states.index(state)]
        waits, *exits = agents.branches(here)
        has_left = reduce(
            torch.logical_or, (x < waits for x in exits), torch.zeros_like(g, dtype=torch.bool)
        )
        found = {
            "kfe": torch.where(has_left, g, inflow / rate)[is_inside(problem, jet.points)] / size
        }
        for axis, side, end in (x for x in problem.ends if not x[2].is_cut):
            state, diffuses = problem.states[axis], here(problem.process.volatility[axis]) != 0
            arrives = diffuses | ((2 * side - 1) * here(problem.process.drift[axis]) > 0)
            own = fluxes[axis] / (rate * agents.widths[state])
            own = torch.where(diffuses, g, own * ~arrives) if end.kind == "value" else own
            found[f"g at {end_name(state, side)}"] = (
                torch.where(has_left, g, own)[is_at(given[state], problem.box[state][side])] / size
            )
        if problem.prices or not problem.process.entry:
            totals = self._totals(jet.network, jet.points, scalars)
            found |= {} if problem.process.entry else {"mass": (totals["mass"] - 1).reshape(1)}
            gaps = zip(
                problem.conditions,
                self.conditions({**scalars, **totals}, g),
                of_conditions,
                strict=True,
            )
            found |= {
                f"{x.label} (condition)" if x.label in {*found, "hjb"} else x.label: gap.reshape(1)
                / k
                for x, gap, k in gaps
            }
        return found
