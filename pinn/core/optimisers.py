"""One step of Levenberg-Marquardt, L-BFGS or Adam. All that each remembers is in `memory`."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from ...models import InputError
from .cores import gram
from .network import Weights
from .residuals import InPieces, Residuals, flatten, linearise, with_flat
from .stages import Stage

Memory: TypeAlias = dict[str, Any]
Step: TypeAlias = tuple[Weights | None, float]
"""The new weights, or None if no step was found, and the loss."""

MAX_JACOBIAN_ENTRIES = 150_000_000
MAX_DAMPING = 1e8
FAIR_GAIN = 0.8
"""A step is bent again while it gains less than this share of what the linear model promised."""


def _damped_solver(
    jacobian: Tensor, normal: Tensor, damping: float
) -> Callable[[Tensor], Tensor] | None:
    """r -> argmin |J x - r|^2 + damping |x|^2, or None if rounding spoils the factorisation."""
    if normal.is_cpu:
        damped = normal.numpy().copy().T
        damped[np.diag_indices_from(damped)] += damping
        lower, failed = lapack.dpotrf(damped, lower=1, overwrite_a=1, clean=0)

        def solve(right: Tensor) -> Tensor:
            half = blas.dtrsv(lower, right.numpy(), lower=1)
            return torch.from_numpy(blas.dtrsv(lower, half, lower=1, trans=1))
    else:
        factor, failed = torch.linalg.cholesky_ex(
            normal + damping * torch.eye(len(normal)).to(normal)
        )

        def solve(right: Tensor) -> Tensor:
            return torch.cholesky_solve(right[:, None], factor)[:, 0]

    if failed:
        return None
    if len(normal) == jacobian.shape[1]:
        return lambda rows: solve(rows @ jacobian)
    return lambda rows: solve(rows) @ jacobian


def _bent_step(
    solve: Callable[[Tensor], Tensor],
    jacobian: Tensor,
    vector: Tensor,
    rows_at: Callable[[Tensor], Tensor],
    bends: int,
) -> tuple[Tensor, float, float]:
    """A step that follows the loss's curved valley, its loss, and a factor for the next damping.

    The first bend is geodesic acceleration (Transtrum and Sethna, 2012). Each further one solves
    again with what the Jacobian missed at the step's end, which costs no new factorisation.
    """
    velocity = -solve(vector)
    linear = jacobian @ velocity
    loss, promised = float(vector @ vector), float((vector + linear).square().sum())
    correction = -10 * solve(10 * (rows_at(velocity / 10) - vector) - linear)
    is_gentle = bool(correction.norm() < velocity.norm())
    move = velocity + correction if is_gentle else velocity
    rows = rows_at(move)
    for _ in range(bends * is_gentle):
        if not loss - rows @ rows < FAIR_GAIN * (loss - promised):
            break
        further = -solve(rows - jacobian @ move)
        if not (there := rows_at(further)) @ there < rows @ rows:
            break
        move, rows = further, there
    reached = float(rows @ rows)
    if not (bends and reached < loss):
        return move, reached, 1 / 3 if is_gentle else 1.0
    # A full gain divides the damping by three, half of it keeps it, and none doubles it.
    gain = (loss - reached) / (loss - min(promised, reached))
    return move, reached, max(1 - (2 * gain - 1) ** 3, 1 / 3)


@torch.no_grad()
def levenberg_marquardt(
    residuals: Residuals, weights: Weights, stage: Stage, step: int, memory: Memory
) -> Step:
    """A damped Gauss-Newton step."""
    names, flat = stage.trainable, flatten(weights, stage.trainable)
    if step == 0 and len(flat) * len(residuals(weights, None).vector()) > MAX_JACOBIAN_ENTRIES:
        raise InputError(
            f"Levenberg-Marquardt is limited to {MAX_JACOBIAN_ENTRIES:,} residuals times weights. "
            "Lower the width, depth or points, or use the optimizer lbfgs or adam."
        )
    vector, jacobian = linearise(residuals, weights, names)
    loss = float(vector @ vector)
    normal = gram(jacobian if len(vector) >= len(flat) else jacobian.T)
    if not math.isfinite(loss + float(normal.diagonal().sum())):
        return None, loss

    def rows_at(move: Tensor) -> Tensor:
        return residuals(with_flat(weights, names, flat + move), None).vector()

    floor = stage.damping_floor * loss + 1e-18
    damping = max(memory.get("damping", stage.damping * loss), floor)
    while damping < MAX_DAMPING:
        solve = _damped_solver(jacobian, normal, damping)
        if solve is not None:
            move, new_loss, factor = _bent_step(solve, jacobian, vector, rows_at, stage.bends)
            if new_loss < loss:
                memory["damping"] = damping * factor
                # On new points the loss before the step is the honest one.
                return with_flat(weights, names, flat + move), loss if stage.resample else new_loss
        damping *= 4
    memory.pop("damping", None)
    return None, loss


def _torch_step(
    make: Callable[[list[Tensor]], torch.optim.Optimizer],
    residuals: Residuals,
    weights: Weights,
    stage: Stage,
    memory: Memory,
    rescaled: bool = False,
) -> Step:
    flat = flatten(weights, stage.trainable).clone().requires_grad_()
    optimiser = make([flat])
    optimiser.state[flat] = memory.setdefault("torch", {})
    losses: list[float] = []

    def closure() -> Any:
        optimiser.zero_grad()
        total = 0.0
        for piece in residuals.pieces if isinstance(residuals, InPieces) else [residuals]:
            loss = piece(with_flat(weights, stage.trainable, flat), None).vector().square().sum()
            loss.backward()
            total += float(loss.detach())
        losses.append(total)
        # torch's L-BFGS drops curvature below a fixed threshold, which a small loss is under.
        scale = memory.setdefault("scale", 1e8 / (losses[0] or 1)) if rescaled else 1
        assert flat.grad is not None
        if math.isfinite(total + float(flat.grad.mul_(scale).abs().max())):
            return torch.tensor(scale * total, dtype=torch.float64)
        if len(losses) == 1:
            raise FloatingPointError
        # A line search backs away from a point that looks worse than its start.
        flat.grad.zero_()
        return torch.tensor(2 * scale * losses[0], dtype=torch.float64)

    try:
        with torch.enable_grad():
            optimiser.step(closure)
    except FloatingPointError:
        flat = torch.full_like(flat, math.nan)
    if not flat.isfinite().all():
        # Back to the last weights with a finite loss, and on from there more gently.
        memory["caution"] = memory.get("caution", 1.0) / 2
        del memory["torch"]
        memory.pop("scale", None)
        if "last_good" not in memory or memory["caution"] < 1e-9:
            return None, losses[0]
        return with_flat(weights, stage.trainable, memory["last_good"]), memory["last_loss"]
    memory["caution"] = min(1.02 * memory.get("caution", 1.0), 1.0)
    memory["last_good"], memory["last_loss"] = flatten(weights, stage.trainable), losses[0]
    return with_flat(weights, stage.trainable, flat.detach()), losses[0]


def adam(residuals: Residuals, weights: Weights, stage: Stage, step: int, memory: Memory) -> Step:
    rate = stage.learning_rate(step) * memory.get("caution", 1.0)
    return _torch_step(lambda flat: torch.optim.Adam(flat, rate), residuals, weights, stage, memory)


def lbfgs(residuals: Residuals, weights: Weights, stage: Stage, step: int, memory: Memory) -> Step:
    """Ten iterations with a strong Wolfe line search."""

    def make(flat: list[Tensor]) -> torch.optim.Optimizer:
        rate = memory.get("caution", 1.0)
        return torch.optim.LBFGS(flat, rate, 10, 30, 0, 0, 50, line_search_fn="strong_wolfe")

    return _torch_step(make, residuals, weights, stage, memory, rescaled=True)


OPTIMISERS = {"lm": levenberg_marquardt, "lbfgs": lbfgs, "adam": adam}
