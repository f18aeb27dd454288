"""The network for many states, in torch. Autograd takes the place of its carried derivatives."""

import warnings
from math import factorial

import torch
from torch import Tensor, nn

from ...models import MacropinnWarning
from ...problem import lower
from ..core.network import Weights
from ..declared.many.inputs import Frame
from ..declared.many.network import LAYERS, MULTIPLE
from ..declared.many.recipe import ManyRecipe
from .formulas import TorchFormula, is_traced
from .solution import InEachRegime

UNTRACED = (
    "The network reads the payoff, which could not be traced. The module calls it through NumPy, "
    "so torch.export cannot take it. Write the payoff with NumPy's plain functions."
)


def _dense(weights: Tensor, offset: int, inputs: Tensor, units: int) -> Tensor:
    end = offset + inputs.shape[1] * units
    return inputs @ weights[offset:end].view(units, inputs.shape[1]).T + weights[end : end + units]


class Wide(nn.Module):
    """As `WideNetwork`, with the inputs that `Inputs` gives it."""

    in_logs: Tensor
    least: Tensor
    centres: Tensor
    spreads: Tensor
    moves: Tensor
    sizes: Tensor
    whitening: Tensor

    def __init__(self, recipe: ManyRecipe, weights: Weights) -> None:
        super().__init__()
        problem, own = lower(recipe.model), recipe.value.network
        assert problem.objective
        self.degree, self.depth, self.width = own.degree, own.depth, own.width
        self.count, self.scale = own.regimes, float(weights["scale"])
        self.plain = [(size, int(state)) for size, state in weights["plain"].tolist()]
        layers = {name: nn.Parameter(weights[name].cpu().clone()) for name in LAYERS + MULTIPLE}
        self.layers = nn.ParameterDict(layers)
        self.payoff = None
        if len(weights["moves"]):
            formula = TorchFormula(problem.objective.payoff, [problem.values])
            if not is_traced(problem.objective.payoff):
                warnings.warn(UNTRACED, MacropinnWarning, stacklevel=2)
            names = [*problem.states, *problem.controls]
            self.payoff = InEachRegime(formula, names, problem.regimes)
        self.register_buffer("in_logs", torch.tensor(recipe.value.inputs.in_logs))
        self.register_buffer("least", torch.tensor(1e-12 * recipe.equations.widths))
        for name in Frame._fields:
            self.register_buffer(name, weights[name].cpu().clone())

    def _guides(self, y: Tensor, date: Tensor) -> Tensor:
        """The payoff at a few moved points, under the plain policy."""
        if self.payoff is None:
            return y[:, :0]
        moved = (y[:, None] * self.moves[:, 0] + self.moves[:, 1]).flatten(0, 1)
        moved = torch.where(self.in_logs, (moved * self.in_logs).exp(), moved)
        ones = torch.ones_like(moved[:, :1])
        controls = [size * (ones if k < 0 else moved[:, k, None]) for size, k in self.plain]
        count = self.moves.shape[0]
        dates = date[:, None].expand(-1, count).flatten()
        return self.payoff(torch.cat([moved, *controls], 1), dates).sum(1).view(-1, count)

    def _hermite(self, z: Tensor) -> Tensor:
        found = [torch.ones_like(z), z]
        for k in range(1, self.degree):
            found.append(z * found[k] - k * found[k - 1])
        return torch.stack([found[k] / factorial(k) for k in range(1, self.degree + 1)], 2)

    def forward(self, x: Tensor, date: Tensor) -> Tensor:
        layers, width = self.layers, self.width
        y = torch.where(self.in_logs, torch.where(self.in_logs, x.abs() + self.least, 1).log(), x)
        z, payoffs = (y - self.centres) / self.spreads, self._guides(y, date)
        guides, count = payoffs / self.sizes[:, 0], payoffs.shape[1]
        logs = (payoffs / self.sizes[:, 1]).asinh() @ self.whitening[:-1] + self.whitening[-1]
        mixed = z @ layers["states"].view(width, -1).T + _dense(layers["hidden"], 0, logs, width)
        hidden = mixed.tanh()
        for layer in range(self.depth - 1):
            offset = width * (count + 1 + layer * (width + 1))
            hidden = _dense(layers["hidden"], offset, hidden, width).tanh()
        powers = self._hermite(z).flatten(1)
        found = powers @ layers["additive"].view(-1, powers.shape[1]).T
        inputs = torch.cat([hidden, mixed * mixed / 2, guides], 1)
        found = found + _dense(layers["last"], 0, inputs, found.shape[1])
        if count:
            payoff = guides[:, :1]
            found = found[:, : self.count] + found[:, self.count :] * payoff
            found = found + _dense(layers["multiple"], 0, payoff, self.count)
        return found * self.scale
