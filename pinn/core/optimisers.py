"""One step of Levenberg-Marquardt, L-BFGS or Adam. All that each remembers is in `memory`."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import scipy.linalg
import torch
from torch import Tensor

from ...models import InputError
from .network import Weights
from .recipe import Stage
from .residuals import Residuals, flatten, gram, linearise, with_flat

Memory: TypeAlias = dict[str, Any]
Step: TypeAlias = tuple[Weights | None, float]
"""The new weights, or None if no step was found, and the loss."""

MAX_JACOBIAN_ENTRIES = 150_000_000
MAX_DAMPING = 1e8


def _damped_solver(
    jacobian: Tensor, normal: Tensor, damping: float
) -> Callable[[Tensor], Tensor] | None:
    """r -> argmin |J x - r|^2 + damping |x|^2, or None if rounding spoils the factorisation."""
    damped = normal.clone()
    damped.diagonal().add_(damping)
    if damped.device.type == "cpu":
        array, failed = scipy.linalg.lapack.dpotrf(
            damped.numpy().T, lower=1, overwrite_a=1, clean=0
        )
        factor = torch.from_numpy(array)
    else:
        factor, failed = torch.linalg.cholesky_ex(damped)
    if failed:
        return None

    def solve(right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

    if len(normal) == jacobian.shape[1]:
        return lambda rows: solve(rows @ jacobian)
    return lambda rows: solve(rows) @ jacobian


@torch.no_grad()
def levenberg_marquardt(
    residuals: Residuals, weights: Weights, stage: Stage, step: int, memory: Memory
) -> Step:
    """A damped Gauss-Newton step with geodesic acceleration (Transtrum and Sethna, 2012)."""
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
            velocity = -solve(vector)
            curvature = 20 * (10 * (rows_at(velocity / 10) - vector) - jacobian @ velocity)
            correction = -solve(curvature) / 2
            move = velocity + correction if correction.norm() < velocity.norm() else velocity
            new_loss = float(rows_at(move).square().sum())
            if new_loss < loss:
                memory["damping"] = damping / (3 if move is not velocity else 1)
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
        loss = residuals(with_flat(weights, stage.trainable, flat), None).vector().square().sum()
        losses.append(float(loss.detach()))
        # torch's L-BFGS drops curvature below a fixed threshold, which a small loss is under.
        scale = memory.setdefault("scale", 1e8 / (losses[0] or 1)) if rescaled else 1
        (scale * loss).backward()
        assert flat.grad is not None
        if math.isfinite(losses[-1]) and flat.grad.isfinite().all():
            return scale * loss.detach()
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
