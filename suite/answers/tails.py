"""Values that depend on what lies far beyond the focus, fat tails, and infinite moments."""

from typing import Any

import numpy as np

from ...models import Control, Diffusion, Point
from ..known import CLOSED_FORM, NO_SOLUTION, Known, Rng, alike, between
from .brownian import HALF_LINE, WALLS, geometric_motion


def _saver(income: float, r: float, rho: float, death: float, top: float, **more: Any) -> Known:
    """With u = -1 / c and r above rho + death, wealth grows, and the limit at zero never binds."""
    model = Diffusion(
        states={"a": HALF_LINE},
        focus={"a": (0, top)},
        controls={"c": Control(low=0, rule=lambda v_a: v_a**-0.5)},
        drift={"a": lambda a, c: income + r * a - c},
        payoff=lambda c: -1 / c,
        discount=rho,
        death=death or None,
        boundaries={"a": ("constrain", "reflect")},
        **more,
    )
    mpc = (r + rho + death) / 2
    return Known(
        model,
        lambda a: -1 / (mpc**2 * (a + income / r)),
        fields={"c": lambda a: mpc * (a + income / r)},
    )


def patient_saver(rng: Rng) -> Known:
    """Wealth grows for ever, and the focus is small beside the value of future income."""
    income, r = between(rng, 3, 30), rng.uniform(0.03, 0.06)
    return _saver(income, r, r * rng.uniform(0.2, 0.85), 0.0, between(rng, 0.01, 10))


def _youth(rng: Rng, tail: float) -> Known:
    rho, death = between(rng, 0.015, 0.04), between(rng, 0.015, 0.03)
    r = rho + death + 2 * death / tail
    known = _saver(1.0, r, rho, death, between(rng, 20, 100), entry=Point({"a": 0.0}, rate=death))
    mean = 1 / r / (tail - 1) if tail > 1 else np.inf
    return Known(known.model, known.v, scalars={"mean_a": mean}, fields=known.fields)


def perpetual_youth(rng: Rng) -> Known:
    """Blanchard (1985). The dead are replaced with no wealth, which so has a Pareto tail."""
    return _youth(rng, between(rng, 1.3, 4))


def infinite_wealth(rng: Rng) -> Known:
    """The same, with a tail so fat that mean wealth is infinite."""
    return _youth(rng, rng.uniform(0.6, 0.95))


def _firms(rng: Rng, tail: float) -> Known:
    death, sigma, rho = between(rng, 0.015, 0.04), rng.uniform(0.07, 0.15), rng.uniform(0.04, 0.08)
    mu = death / tail - sigma**2 / 2 * (tail - 1)
    model = geometric_motion(
        "x",
        mu,
        sigma,
        (1, 20),
        payoff=lambda x: np.sqrt(x),
        discount=rho,
        death=death,
        entry=Point({"x": 1.0}, rate=death),
        moments={"square": lambda x: x * x},
    )
    square = death / (death - 2 * mu - sigma**2) if tail > 2 else np.inf
    return Known(
        model,
        lambda x: np.sqrt(x) / (rho + death - mu / 2 + sigma**2 / 8),
        scalars={"mean_x": death / (death - mu), "square": square},
    )


def firm_sizes(rng: Rng) -> Known:
    """Gibrat's law with death gives a Pareto tail. Here the size has a finite variance."""
    return _firms(rng, between(rng, 2.2, 5))


def zipf(rng: Rng) -> Known:
    """The same, with a tail near one. The mean is barely finite, and the variance is not."""
    return _firms(rng, 1 + between(rng, 0.04, 0.5))


def _dividend(rng: Rng, margin: float) -> Known:
    """It grows at the discount rate, less this share of it."""
    rho, sigma = between(rng, 0.03, 0.08), rng.uniform(0.1, 0.3)
    model = geometric_motion(
        "x", rho * (1 - margin), sigma, (0.5, 2), payoff=lambda x: x, discount=rho
    )
    return Known(model, (lambda x: x / (rho * margin)) if margin > 0 else None)


def gordon(rng: Rng) -> Known:
    """A dividend that grows almost as fast as it is discounted."""
    return _dividend(rng, between(rng, 1e-3, 3e-2))


def infinite_value(rng: Rng) -> Known:
    """A dividend that grows a little faster than it is discounted."""
    return _dividend(rng, -between(rng, 0.01, 0.2))


def _uniform(rng: Rng, power: float) -> Known:
    """The mean of x^-power under a uniform density."""
    width = between(rng, 0.5, 2)
    model = Diffusion(
        states={"x": (0, width)},
        volatility={"x": between(rng, 0.1, 0.4)},
        payoff=lambda x: x,
        discount=0.05,
        boundaries={"x": WALLS},
        moments={"m": lambda x: x**-power},
    )
    return Known(model, scalars={"m": width**-power / (1 - power) if power < 1 else np.inf})


def singular_moment(rng: Rng) -> Known:
    return _uniform(rng, rng.uniform(0.4, 0.9))


def infinite_moment(rng: Rng) -> Known:
    """Half the draws diverge only like a logarithm."""
    return _uniform(rng, max(1.0, rng.uniform(0.5, 1.5)))


FAMILIES = [
    *alike(CLOSED_FORM, [patient_saver, perpetual_youth, infinite_wealth, firm_sizes, zipf]),
    *alike(CLOSED_FORM, [gordon, singular_moment, infinite_moment]),
    *alike(NO_SOLUTION, [infinite_value]),
]
