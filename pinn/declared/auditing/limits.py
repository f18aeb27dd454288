"""What an audit cannot judge."""

import numpy as np

from ....audit import OPENING
from ....models import CannotJudge, InputError
from ....models.declared.functions import describe_point
from ..scattered.derivatives import Smooth
from ..scattered.equations import Equations, Motion
from ..scattered.walk import Walk

MOST_LEFT = 0.2
NEGLIGIBLE = 1e-5


def require_ended(left: float) -> None:
    if not left < MOST_LEFT:
        raise CannotJudge(
            f"{OPENING}paths from the focus do not end. When they were given up, the discount and "
            f"the ends had left them {min(left, 1):.0%} of their weight."
        )


def require_finite(sums: np.ndarray) -> None:
    if not np.isfinite(sums.var()):
        raise CannotJudge(f"{OPENING}the sums of its residual along paths overflow.")


def require_maximum(motion: Motion, most: float, where: str) -> None:
    if motion.runaway.sum() > most * motion.runaway.size:
        raise CannotJudge(
            f"{OPENING}under its derivatives the controls have no best value, on "
            f"{100 * motion.runaway.mean():.3g}% of {where}."
        )


def lifetime(walk: Walk, rng: np.random.Generator) -> float:
    """The discounted time that a path from the focus lasts."""
    require_maximum(walk.first, 0.2, "the focus")
    trace = walk.run(*walk.starts(100, rng), walk.step, rng, 2)
    require_ended(trace.left)
    return max(float(trace.inside.weight.sum()) / 100, walk.step)


def require_smooth(unseen: float, error: float, size: float) -> None:
    if unseen > max(error / 3, NEGLIGIBLE * size):
        raise CannotJudge(
            f"{OPENING}it has kinks or jumps, as a network of ReLU units does. They could move v "
            f"by {unseen / size:.1g} of its size, and no residual shows them. Use a smooth "
            "activation."
        )


def require_no_bubble(
    equations: Equations, candidate: Smooth, walk: Walk, size: float, rng: np.random.Generator
) -> None:
    """Refuse a candidate whose growth far out keeps up with the discount.

    It may solve the HJB exactly and still be wrong, and only paths too rare to draw would show it.
    """
    if not (is_open := np.isinf(equations.ends)).any() or not walk.rate:
        return
    axes = np.eye(equations.count)[rng.permutation(equations.count)[:100]]
    rays = np.vstack([axes, -axes, rng.standard_normal((60, equations.count))])
    rays = np.where(rays > 0, is_open[1], is_open[0]) * rays
    rays = rays[rays.any(axis=1)] / np.linalg.norm(rays[rays.any(axis=1)], axis=1)[:, None]
    spread = np.abs(walk.first.volatility).mean(axis=0) / walk.rate**0.5 + equations.widths / 4
    regime, suspect = np.zeros(len(rays), int), np.ones(len(rays), bool)
    for distance in (15, 25):
        # A power of a state on a half line takes decades to tell.
        reach = spread * np.where(is_open.all(axis=0), distance, 1.5**distance)
        x = equations.focus.mean(axis=0) + rays * reach
        with np.errstate(all="ignore"):
            v = candidate(x, 2)
            try:
                motion = equations.motion(x, regime, v)
            except InputError:
                return
            growth = equations.operator(motion, regime).change(v, regime) / v.value[0]
        is_large = np.abs(v.value[0]) > 30 * (size + np.abs(motion.payoff) / walk.rate)
        suspect &= is_large & (growth > -0.01 * walk.rate)
    if suspect.any():
        place = describe_point(
            dict(zip(equations.model.continuous, x.T, strict=True)), int(suspect.argmax())
        )
        raise CannotJudge(
            f"{OPENING}toward {place} it grows as fast as the future is discounted, with no payoff "
            "to match. That breaks the transversality condition, however small its residual is."
        )
