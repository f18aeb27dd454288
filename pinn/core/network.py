"""Fully connected networks on jets, with the weights kept outside in one flat vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .cores import spread
from .jets import Jet
from .layers import activated, dense

Weights: TypeAlias = dict[str, Tensor]
"""All that training changes: a vector for each network, and the learned scalars."""

CHANGE = " change"
"""Ends the name of a change of a network's weights that acts to first order only."""
NUDGE = 1e-5
CACHED_ENTRIES = 2**16
"""Of a layer's outputs, as many as stay in a core's cache from one operation to the next."""


class LayerCall(NamedTuple):
    """One layer's inputs and outputs, shaped (jet parts, points, units), kept for the Jacobian."""

    network: str
    offset: int
    inputs: Tensor
    outputs: Tensor
    shifts: np.ndarray | None = None
    """For a family of networks: how far along the weights each point's own network starts."""
    columns: Callable[[Tensor], Tensor] | None = None
    """For a layer that is not dense: its part of the Jacobian, from its outputs' sensitivities."""


Tape: TypeAlias = list[LayerCall] | None


def with_changes(
    outputs: Callable[[Weights, Tape], Tensor], weights: Weights, names: Sequence[str], tape: Tape
) -> Tensor:
    """The outputs, plus the first-order effect of any changes that the named weights have."""
    found = outputs(weights, tape)
    changes = {name: weights[name + CHANGE] for name in names if name + CHANGE in weights}
    if not (size := sum(float(x.norm()) for x in changes.values())):
        return found
    with torch.no_grad():
        above, below = (
            outputs(weights | {name: weights[name] + step * x for name, x in changes.items()}, None)
            for step in (NUDGE / size, -NUDGE / size)
        )
    return found + (above - below) * (size / NUDGE / 2)


@dataclass(frozen=True)
class Network:
    """`depth` hidden layers of `width` units. Its weights are `weights[name]`."""

    name: str
    inputs: int
    outputs: int
    depth: int
    width: int
    activation: str = "tanh"

    @cached_property
    def layers(self) -> list[tuple[int, int]]:
        sizes = [self.inputs, *[self.width] * self.depth, self.outputs]
        return list(zip(sizes, sizes[1:], strict=False))

    @cached_property
    def size(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in self.layers)

    def initial(
        self, rng: np.random.Generator, last_layer: float = 1.0, bias: float = 0.0
    ) -> np.ndarray:
        """Glorot-normal weights, the last layer's scaled; hidden biases spread by `bias`."""
        parts = []
        for index, (inputs, outputs) in enumerate(self.layers):
            gain, spread = (last_layer, 0.0) if index == self.depth else (1.0, bias)
            parts.append(rng.normal(0, gain * np.sqrt(2 / (inputs + outputs)), inputs * outputs))
            parts.append(rng.normal(0, spread, outputs))
        return np.concatenate(parts)

    def uniform(self, rng: np.random.Generator) -> np.ndarray:
        """Glorot-uniform weights, and no biases."""
        parts = [
            np.pad(rng.uniform(-1, 1, inputs * outputs), (0, outputs))
            * np.sqrt(6 / (inputs + outputs))
            for inputs, outputs in self.layers
        ]
        return np.concatenate(parts)

    def __call__(
        self,
        weights: Weights,
        features: Sequence[Jet],
        tape: Tape = None,
        members: np.ndarray | None = None,
    ) -> list[Jet]:
        """With `members`, the weights hold several such networks, and each point names its own.

        The points must then come in the order of their networks.
        """
        parts = torch.stack([feature.stacked() for feature in features], dim=-1)
        compute = partial(self._in_chunks, parts, features[0].second.shape[0], members)
        outputs = with_changes(compute, weights, [self.name], tape)
        return [features[0].unstack(output) for output in outputs.unbind(-1)]

    def _in_chunks(
        self, parts: Tensor, curved: int, members: np.ndarray | None, weights: Weights, tape: Tape
    ) -> Tensor:
        count = parts.shape[0] * parts.shape[1] * self.width // CACHED_ENTRIES
        if count < 2 or members is not None or torch.is_grad_enabled() or not parts.is_cpu:
            return self._outputs(parts, curved, members, weights, tape)
        chunks = spread(
            lambda chunk: self._outputs(chunk, curved, None, weights, None),
            parts.tensor_split(count, 1),
        )
        return torch.cat(chunks, 1)

    def _outputs(
        self, parts: Tensor, curved: int, members: np.ndarray | None, weights: Weights, tape: Tape
    ) -> Tensor:
        family, offset = weights[self.name].view(-1, self.size), 0
        shifts = None if members is None else members * self.size
        blocks = iter(family.split_with_sizes([x for i, o in self.layers for x in (i * o, o)], 1))
        for index, (inputs, outputs) in enumerate(self.layers):
            matrices, biases = next(blocks), next(blocks)
            if members is None:
                mixed = dense(parts, matrices.view(outputs, inputs), biases.view(outputs))
            else:
                runs = parts.split(np.bincount(members, minlength=len(family)).tolist(), 1)
                transposes = matrices.unflatten(1, (outputs, inputs)).mT
                mixed = torch.cat(list(map(torch.matmul, runs, transposes)), 1)
                mixed[0] += biases[members]
            if tape is not None:
                tape.append(
                    LayerCall(self.name, offset, parts.detach(), mixed.requires_grad_(), shifts)
                )
            offset += (inputs + 1) * outputs
            if index < self.depth:
                parts = activated(mixed, self.activation, curved)
        return mixed
