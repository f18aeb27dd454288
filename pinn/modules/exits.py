"""v as the larger of a network and the exit value, in torch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ...problem import Problem
from ..recipe.agents.value import Value
from ..recipe.patches import output
from .formulas import TorchFormula, is_traced
from .pieces import Line
from .solution import InEachRegime


def has_exit(problem: Problem) -> bool:
    """Without a traced exit value, a module keeps the network, which was trained to equal it."""
    return bool(problem.objective and (own := problem.objective.exit_value) and is_traced(own))


def exit_value(by_date: Sequence[Problem]) -> InEachRegime:
    """From the agents' problem at each date."""
    problem = by_date[0]
    assert problem.objective and problem.objective.exit_value
    formula = TorchFormula(problem.objective.exit_value, [x.values for x in by_date])
    return InEachRegime(formula, problem.states, problem.regimes)


class AtLeast(nn.Module):
    def __init__(self, network: nn.Module, floor: nn.Module) -> None:
        super().__init__()
        self.network, self.floor = network, floor

    def forward(self, x: Tensor, date: Tensor) -> Tensor:
        return torch.maximum(self.network(x, date), self.floor(x, date))


class ExitOnALine(nn.Module):
    """v is the exit value on the pieces where agents exit, and is nowhere below it."""

    exits: Tensor

    def __init__(self, network: Line, values: Sequence[Value], problems: Sequence[Problem]) -> None:
        super().__init__()
        self.network, self.floor = network, exit_value(problems)
        count = network.output.shape[1]
        stops = np.concatenate([x.exits.stops(x.networks.pieces, count).inside for x in values])
        self.register_buffer("exits", torch.tensor(stops))
        self.has_impulses = bool(problems[0].process.impulses)

    def forward(self, x: Tensor, date: Tensor) -> Tensor:
        v, floor = self.network(x, date), self.floor(x, date)
        piece, _, _ = self.network.locator(x[:, 0], date)
        # Beside a threshold, v may be a hair below the exit value. Its derivatives are still right.
        waits = v + (floor - v).clamp(min=0).detach()
        # With impulses, some of those who stop do not exit.
        stops = v.maximum(floor) if self.has_impulses else floor
        return torch.where(self.exits[piece], stops, waits)


class ExitOnPatches(nn.Module):
    """As the patches' own `fields`: v is the exit value where agents stop on all points around."""

    rows: Tensor
    columns: Tensor
    stops: Tensor
    slack: Tensor

    def __init__(self, network: nn.Module, by_date: Sequence[output.Solution]) -> None:
        super().__init__()
        self.network, self.floor = network, exit_value([x.problem for x in by_date])
        rows, columns = (axis.x for axis in by_date[0].grid.axes)
        stops = np.array([x.networks.stops & ~x.hjb.is_forced for x in by_date])
        stops = stops.reshape(*stops.shape[:3], -1)
        stops = stops[:, 1:] & stops[:, :-1]
        self.register_buffer("rows", torch.tensor(rows[1:-1]))
        self.register_buffer("columns", torch.tensor(columns[1:-1]))
        self.register_buffer("stops", torch.tensor(stops[:, :, 1:] & stops[:, :, :-1]))
        self.register_buffer("slack", torch.tensor(np.array([x.slack for x in by_date])))

    def forward(self, x: Tensor, date: Tensor) -> Tensor:
        v, floor = self.network(x, date), self.floor(x, date)
        row, column = (x[:, :1] >= self.rows).sum(1), (x[:, 1:] >= self.columns).sum(1)
        exits = self.stops[date, row, column] | (v <= floor)
        return torch.where(exits & (floor > v - self.slack[date][:, None]), floor, v)
