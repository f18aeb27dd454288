"""The bank's tuned networks, in torch."""

from collections.abc import Sequence
from copy import copy
from dataclasses import astuple

import numpy as np
import torch
from torch import Tensor, nn

from ..bank.recipe import BankRecipe
from ..bank.value import site_at
from ..core.jets import Jet
from ..core.network import Network, Tape, Weights


class _Plain(Network):
    """With torch's own layers, which can be differentiated twice. Its jets have values alone."""

    def __call__(
        self,
        weights: Weights,
        features: Sequence[Jet],
        tape: Tape = None,
        members: np.ndarray | None = None,
    ) -> list[Jet]:
        found, flat, start = torch.stack([x.value for x in features], 1), weights[self.name], 0
        for index, (inputs, outputs) in enumerate(self.layers):
            end = start + inputs * outputs
            found = found @ flat[start:end].view(outputs, inputs).T + flat[end : end + outputs]
            found, start = found.tanh() if index < self.depth else found, end + outputs
        return [_without_derivatives(x) for x in found.unbind(1)]


def _without_derivatives(x: Tensor) -> Jet:
    return Jet(x, x[None][:0], x[None][:0])


class BankNetworks(nn.Module):
    """v and g, by the recipe's own formulas."""

    def __init__(self, recipe: BankRecipe, weights: Weights, entrants: float) -> None:
        super().__init__()
        self.density, self.entrants = copy(recipe.density), entrants
        self.density.value = copy(recipe.value)
        for part in (self.density, self.density.value):
            part.network = _Plain(*astuple(part.network))
        self.weights = nn.ParameterDict({k: x.cpu().clone() for k, x in weights.items()})

    def forward(self, x: Tensor, date: Tensor) -> Tensor:
        value, weights = self.density.value, dict(self.weights.items())
        site = site_at(*value.prices(weights), *map(_without_derivatives, x.unbind(1)))
        at = self.density.at(weights, site)
        return torch.stack([value.v(site, at.level).value, self.entrants * at.interior.value], 1)
