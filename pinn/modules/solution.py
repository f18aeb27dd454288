"""A whole solution as one module: its fields, in every regime and at every date."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ...models.contract import Outline
from ...models.moments import on_nodes
from ..recipe.dates.calendar import ORDER, Calendar
from .formulas import TorchFormula
from .pieces import lagrange


def laid_out_for_export(module: nn.Module) -> None:
    """`torch.export.save` expects each tensor to be in row-major order."""
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)


class InEachRegime(nn.Module):
    """One of the model's functions, with a column for each combination of regimes."""

    regimes: Tensor

    def __init__(
        self, formula: TorchFormula, names: Sequence[str], regimes: Mapping[str, np.ndarray]
    ) -> None:
        """`names` are those of the columns of x."""
        super().__init__()
        self.formula, self.names, self.regime_names = formula, list(names), list(regimes)
        values = [x.ravel() for x in on_nodes(regimes).values()] if regimes else np.zeros((0, 1))
        self.register_buffer("regimes", torch.tensor(np.array(values, float)))

    def forward(self, x: Tensor, date: Tensor) -> Tensor:
        given = {name: x[:, k, None] for k, name in enumerate(self.names)}
        given |= {name: self.regimes[k] for k, name in enumerate(self.regime_names)}
        return self.formula(given, date[:, None].expand(-1, self.regimes.shape[1]))


class Density(nn.Module):
    """A network's g, at its true mass and nowhere negative."""

    def __init__(self, network: nn.Module, factor: float) -> None:
        super().__init__()
        self.network, self.factor = network, factor

    def forward(self, x: Tensor, date: Tensor) -> Tensor:
        return self.factor * self.network(x, date).clamp(min=0)


class Dates(nn.Module):
    """As `Calendar.between`: the dates around each time, and their weights."""

    dates: Tensor
    around: Tensor

    def __init__(self, calendar: Calendar) -> None:
        super().__init__()
        starts = np.concatenate([(x - 1).clip(x[0], x[-1] + 1 - ORDER) for x in calendar.periods])
        self.register_buffer("dates", torch.tensor(calendar.dates))
        self.register_buffer("around", torch.tensor(starts[:, None] + np.arange(ORDER)))

    def forward(self, t: Tensor) -> tuple[Tensor, Tensor]:
        places = self.around[(t[:, None] >= self.dates[1:]).sum(1)]
        return places, lagrange(t, self.dates[places])


class Solution(nn.Module):
    """Maps a tensor (points, states) to (points, fields).

    `states` and `fields` name the columns. `scalars` has the prices and the unknown numbers. Each
    of the `parts` gives some of the fields, with the regimes running fastest along its columns.
    """

    regimes: Tensor

    def __init__(
        self,
        outline: Outline,
        fields: Sequence[str],
        parts: Sequence[nn.Module],
        dates: Dates | None = None,
    ) -> None:
        super().__init__()
        self.states, self.fields = list(outline.states), list(fields)
        self.scalars: dict[str, float] = {}
        self.parts, self.dates = nn.ModuleList(parts), dates
        own = [x for x in self.states if x not in outline.regimes]
        self.continuous = [self.states.index(x) for x in own[dates is not None :]]
        self.discrete = [(self.states.index(k), len(x)) for k, x in outline.regimes.items()]
        values = np.concatenate([np.zeros(0), *outline.regimes.values()])
        self.register_buffer("regimes", torch.tensor(values))
        laid_out_for_export(self)

    def _regime(self, points: Tensor) -> Tensor:
        """The number of the nearest one, among all combinations."""
        found, start = torch.zeros_like(points[:, 0], dtype=torch.long), 0
        for column, count in self.discrete:
            distances = (points[:, column, None] - self.regimes[start : start + count]).abs()
            found, start = found * count + distances.argmin(1), start + count
        return found

    def _at(self, x: Tensor, date: Tensor) -> Tensor:
        return torch.cat([part(x, date) for part in self.parts], 1)

    def forward(self, points: Tensor) -> Tensor:
        points = points.to(self.regimes.dtype)
        x = torch.stack([points[:, k] for k in self.continuous], 1)
        regime = self._regime(points)
        if self.dates is None:
            found = self._at(x, torch.zeros_like(regime))
        else:
            places, weights = self.dates(points[:, 0])
            each = [weights[:, k, None] * self._at(x, places[:, k]) for k in range(ORDER)]
            found = torch.stack(each).sum(0)
        chosen = regime[:, None, None].expand(-1, len(self.fields), 1)
        return found.unflatten(1, (len(self.fields), -1)).gather(2, chosen)[:, :, 0]
