"""Least-squares problems over networks: their rows, and the Jacobian of those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from .cores import WORTH_A_THREAD, blank, product, spread
from .network import LayerCall, Tape, Weights

SCALAR_STEP = 1e-7


@dataclass
class Rows:
    """Residuals whose squares sum to the loss."""

    pointwise: dict[str, Tensor]
    """Row i of a block may depend on point i of any network call of its length, and no other."""
    totals: dict[str, Tensor] = field(default_factory=dict)
    """A few rows that may depend on everything, such as integrals."""
    tests: dict[str, Tensor] = field(default_factory=dict)
    """Weak-form rows: the sum over blocks of tests[block] @ pointwise[block]."""
    combined: tuple[Tensor, Callable[[Tensor], Tensor], Tensor] | None = None
    """Values like a pointwise block's, and the linear map and the offset that make rows of them."""

    def vector(self) -> Tensor:
        parts = [*self.pointwise.values(), *(total.reshape(-1) for total in self.totals.values())]
        if self.tests:
            weak = [matrix @ self.pointwise[name] for name, matrix in self.tests.items()]
            parts.append(torch.stack(weak).sum(0))
        if self.combined:
            values, linear, offset = self.combined
            parts.append(linear(values) + offset)
        return torch.cat(parts)


Residuals: TypeAlias = Callable[[Weights, Tape], Rows]
"""The rows on one set of points, as a function of the weights."""


def nothing(weights: Weights, tape: Tape) -> Rows:
    """The problem with no rows, which the trainer skips."""
    return Rows({})


def mean_square_rows(residual: Tensor, weight: float = 1.0) -> Tensor:
    """Scale a block so that its squares sum to `weight` times its mean square."""
    return residual * (weight / max(len(residual), 1)) ** 0.5


def together(*problems: Residuals) -> Residuals:
    """One problem with the rows of all."""

    def rows(weights: Weights, tape: Tape) -> Rows:
        joined = Rows({})
        for problem in problems:
            part = problem(weights, tape)
            joined = Rows(
                joined.pointwise | part.pointwise,
                joined.totals | part.totals,
                joined.tests | part.tests,
            )
        return joined

    return rows


class InPieces:
    """A problem that is linearised a piece at a time, to bound the memory that this takes."""

    def __init__(self, pieces: Sequence[Residuals]) -> None:
        self.pieces = pieces

    def __call__(self, weights: Weights, tape: Tape) -> Rows:
        return together(*self.pieces)(weights, tape)


def scaled(problem: Residuals, factor: float) -> Residuals:
    def rows(weights: Weights, tape: Tape) -> Rows:
        found = problem(weights, tape)
        pointwise, totals = (
            {name: factor * x for name, x in part.items()}
            for part in (found.pointwise, found.totals)
        )
        return Rows(pointwise, totals, found.tests)

    return rows


def beyond(gaps: Tensor, limit: float) -> Tensor:
    """The part of the gaps that is left for later steps.

    Asked to close a wide gap at once, a network would give up the equations to do it.
    """
    return gaps * (1 - limit / gaps.norm().clamp(min=limit))


def flatten(weights: Weights, names: Sequence[str]) -> Tensor:
    return torch.cat([weights[name].reshape(-1) for name in names])


def with_flat(weights: Weights, names: Sequence[str], flat: Tensor) -> Weights:
    parts = flat.split([weights[name].numel() for name in names])
    return weights | {n: part.view_as(weights[n]) for n, part in zip(names, parts, strict=True)}


def linearise(
    residuals: Residuals, weights: Weights, names: Sequence[str]
) -> tuple[Tensor, Tensor]:
    """The residual vector and its Jacobian in the named weights.

    A network's columns are outer products of each layer's inputs and sensitivities, which one
    backward pass per block gives for all its rows. A scalar's column is a finite difference.
    """
    if isinstance(residuals, InPieces):
        vectors, jacobians = zip(
            *(linearise(x, weights, names) for x in residuals.pieces), strict=True
        )
        return torch.cat(vectors), torch.cat(jacobians)
    tape: list[LayerCall] = []
    with torch.enable_grad():
        rows = residuals(weights, tape)
        blocks = [(block.sum(), len(block), False) for block in rows.pointwise.values()]
        blocks += [(row, 1, True) for total in rows.totals.values() for row in total.reshape(-1)]
        inner = rows.combined and rows.combined[0].sum()
    vector = rows.vector().detach()
    edges = np.cumsum([0] + [weights[name].numel() for name in names])
    columns = dict(zip(names, edges.tolist(), strict=False))
    tape = [call for call in tape if call.network in columns]
    jacobian, top = blank(vector, len(vector), edges[-1]), 0
    for output, height, pooled in blocks:
        if height and tape and output.requires_grad:
            _fill(jacobian[top : top + height], output, tape, columns, pooled)
        top += height
    start = 0
    for name, block in rows.pointwise.items():
        if name in rows.tests:
            jacobian[top:] += product(rows.tests[name], jacobian[start : start + len(block)])
        start += len(block)
    if rows.combined and isinstance(inner, Tensor):
        values, linear, offset = rows.combined
        _fill(slopes := blank(vector, len(values), edges[-1]), inner, tape, columns, False)
        jacobian[-len(offset) :] = linear(slopes)
    for name in names:
        if weights[name].ndim == 0:
            nudged = residuals(weights | {name: weights[name] + SCALAR_STEP}, None)
            jacobian[:, columns[name]] = (nudged.vector() - vector) / SCALAR_STEP
    return vector, jacobian


def _fill(
    rows: Tensor, output: Tensor, tape: list[LayerCall], columns: dict[str, int], pooled: bool
) -> None:
    """Write the slopes of an output's rows into a block of zeros."""
    outputs = [call.outputs for call in tape]
    sensitivities = torch.autograd.grad(output, outputs, retain_graph=True, allow_unused=True)
    layers: dict[int, list[tuple[LayerCall, Tensor]]] = {}
    for call, sensitivity in zip(tape, sensitivities, strict=True):
        if sensitivity is not None:
            layers.setdefault(columns[call.network] + call.offset, []).append((call, sensitivity))

    def fill_layer(start: int) -> None:
        for index, (call, sensitivity) in enumerate(layers[start]):
            count = sensitivity.shape[-1] * (call.inputs.shape[-1] + 1)
            if call.columns:
                block = call.columns(sensitivity)
                rows[:, start : start + block.shape[1]] += block
            elif call.shifts is not None:
                places = torch.as_tensor(start + call.shifts[:, None] + np.arange(count))
                own = _layer_slopes(rows.new_empty(len(rows), count), call, sensitivity, pooled)
                rows.scatter_add_(1, places.to(rows.device), own)
            elif index:
                own = _layer_slopes(rows.new_empty(len(rows), count), call, sensitivity, pooled)
                rows[:, start : start + count] += own
            else:
                _layer_slopes(rows[:, start : start + count], call, sensitivity, pooled)

    if rows.numel() > WORTH_A_THREAD / 50 and all(call.shifts is None for call in tape):
        spread(fill_layer, layers)
    else:
        for start in layers:
            fill_layer(start)


def _layer_slopes(out: Tensor, call: LayerCall, sensitivity: Tensor, pooled: bool) -> Tensor:
    """The columns of one dense layer: its matrix's, and then its biases'."""
    units, inputs = sensitivity.shape[-1], call.inputs.shape[-1]
    matrix, bias = out[:, :-units].unflatten(1, (units, inputs)), out[:, -units:]
    if pooled:
        matrix[0] = product(sensitivity.flatten(0, 1).T, call.inputs.flatten(0, 1))
        bias[0] = sensitivity[0].sum(0)
        return out
    left, right = sensitivity.permute(1, 2, 0), call.inputs.transpose(0, 1)
    if out.is_cpu and left.shape[-1] > 1:
        # NumPy writes straight into the Jacobian, where torch would go through a copy.
        with np.errstate(invalid="ignore", over="ignore"):
            np.matmul(left.numpy(), right.numpy(), out=matrix.numpy())
    else:
        matrix.copy_(left @ right)
    bias.copy_(sensitivity[0])
    return out
