"""Least-squares problems over networks: their rows, and the Jacobian of those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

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
    jacobian, top = vector.new_zeros(len(vector), edges[-1]), 0
    for output, height, pooled in blocks:
        if height and tape and output.requires_grad:
            _fill(jacobian[top : top + height], output, tape, columns, pooled)
        top += height
    start = 0
    for name, block in rows.pointwise.items():
        if name in rows.tests:
            jacobian[top:] += rows.tests[name] @ jacobian[start : start + len(block)]
        start += len(block)
    if rows.combined and isinstance(inner, Tensor):
        values, linear, offset = rows.combined
        _fill(slopes := vector.new_zeros(len(values), edges[-1]), inner, tape, columns, False)
        jacobian[-len(offset) :] = linear(slopes)
    for name in names:
        if weights[name].ndim == 0:
            nudged = residuals(weights | {name: weights[name] + SCALAR_STEP}, None)
            jacobian[:, columns[name]] = (nudged.vector() - vector) / SCALAR_STEP
    return vector, jacobian


def _fill(
    rows: Tensor, output: Tensor, tape: list[LayerCall], columns: dict[str, int], pooled: bool
) -> None:
    outputs = [call.outputs for call in tape]
    sensitivities = torch.autograd.grad(output, outputs, retain_graph=True, allow_unused=True)
    for call, sensitivity in zip(tape, sensitivities, strict=True):
        if sensitivity is None:
            continue
        units, inputs = sensitivity.shape[-1], call.inputs.shape[-1]
        start = columns[call.network] + call.offset
        if call.columns:
            block = call.columns(sensitivity)
            rows[:, start : start + block.shape[1]] += block
            continue
        count = units * (inputs + 1)
        own = rows[:, start : start + count]
        if call.shifts is not None:
            own = torch.zeros_like(own)
        matrix, bias = own.split([units * inputs, units], 1)
        if pooled:
            matrix += (sensitivity.flatten(0, 1).T @ call.inputs.flatten(0, 1)).view(1, -1)
            bias += sensitivity[0].sum(0)
        else:
            products = torch.bmm(sensitivity.permute(1, 2, 0), call.inputs.transpose(0, 1))
            matrix += products.flatten(1)
            bias += sensitivity[0]
        if call.shifts is not None:
            places = start + call.shifts[:, None] + np.arange(count)
            rows.scatter_add_(1, torch.as_tensor(places, device=rows.device), own)


def gram(matrix: Tensor) -> Tensor:
    """matrix' matrix. On a CPU, NumPy uses the symmetry and torch does not."""
    if matrix.device.type != "cpu":
        return matrix.T @ matrix
    array = matrix.numpy()
    with np.errstate(invalid="ignore", over="ignore"):
        return torch.from_numpy(array.T @ array)
