"""Textbook models with known values, on the infinite ranges on which they are written down."""

import numpy as np

from ...models import Control, Diffusion, Slope
from ...models.arrays import Array
from ..known import CLOSED_FORM, QUADRATURE, Known, Rng, alike, between

LINE, HALF_LINE = (-np.inf, np.inf), (0, np.inf)


def _investor(rng: Rng) -> tuple[float, ...]:
    """Merton's parameters, the best share at risk, and consumption over wealth."""
    gamma, rho, r = between(rng, 1.5, 4), between(rng, 0.03, 0.08), rng.uniform(0.01, 0.03)
    premium, sigma = rng.uniform(0.02, 0.05), rng.uniform(0.15, 0.25)
    share = premium / gamma / sigma**2
    return gamma, rho, r, premium, sigma, (rho + (gamma - 1) * (r + premium * share / 2)) / gamma


def _in_levels(rng: Rng, lowest: float) -> Known:
    gamma, rho, r, premium, sigma, kappa = _investor(rng)
    homogeneous = Slope(lambda w, v: (1 - gamma) * v / w)
    model = Diffusion(
        states={"w": (lowest, np.inf)},
        focus={"w": (0.5, 4)},
        controls={
            "c": Control(low=0, rule=lambda v_w: v_w ** (-1 / gamma)),
            "share": Control(rule=lambda w, v_w, v_ww: -premium * v_w / (sigma**2 * w * v_ww)),
        },
        drift={"w": lambda w, c, share: (r + share * premium) * w - c},
        volatility={"w": lambda w, share: share * sigma * w},
        payoff=lambda c: c ** (1 - gamma) / (1 - gamma),
        discount=rho,
        boundaries={"w": (homogeneous, "reflect")} if lowest else {},
    )
    fields = {"c": lambda w: kappa * w}
    return Known(model, lambda w: kappa**-gamma * w ** (1 - gamma) / (1 - gamma), fields=fields)


def wealth_from_zero(rng: Rng) -> Known:
    return _in_levels(rng, 0)


def wealth_from_a_floor(rng: Rng) -> Known:
    return _in_levels(rng, 0.5)


def log_wealth(rng: Rng) -> Known:
    gamma, rho, r, premium, sigma, kappa = _investor(rng)
    model = Diffusion(
        states={"x": LINE},
        focus={"x": (-1, 1)},
        controls={"c": Control(0.001, 1), "share": Control(0, 3)},
        drift={"x": lambda c, share: r + share * premium - c - (share * sigma) ** 2 / 2},
        volatility={"x": lambda share: share * sigma},
        payoff=lambda x, c: (c * np.exp(x)) ** (1 - gamma) / (1 - gamma),
        discount=rho,
    )
    return Known(model, lambda x: kappa**-gamma * np.exp((1 - gamma) * x) / (1 - gamma))


def capital(rng: Rng) -> Known:
    """Stochastic growth. With risk aversion equal to capital's share, c is linear in k."""
    alpha, rho, delta = rng.uniform(0.3, 0.6), between(rng, 0.03, 0.08), between(rng, 0.04, 0.1)
    sigma = rng.uniform(0.05, 0.15)
    kappa = (rho + (1 - alpha) * (delta + alpha * sigma**2 / 2)) / alpha
    steady = (kappa + delta) ** (1 / (alpha - 1))
    model = Diffusion(
        states={"k": HALF_LINE},
        focus={"k": (steady / 2, 2 * steady)},
        controls={"c": Control(low=0, rule=lambda v_k: v_k ** (-1 / alpha))},
        drift={"k": lambda k, c: k**alpha - delta * k - c},
        volatility={"k": lambda k: sigma * k},
        payoff=lambda c: c ** (1 - alpha) / (1 - alpha),
        discount=rho,
    )
    fields = {"c": lambda k: kappa * k}
    return Known(
        model, lambda k: kappa**-alpha * (k ** (1 - alpha) / (1 - alpha) + 1 / rho), fields=fields
    )


def dividends(rng: Rng) -> Known:
    """The utility of a dividend that grows geometrically. At zero it is not finite."""
    mu, sigma, power = rng.uniform(0, 0.03), rng.uniform(0.05, 0.15), -rng.integers(3)
    growth = power * (mu + (power - 1) * sigma**2 / 2)
    rho = max(growth, 0) + between(rng, 0.03, 0.08)
    model = Diffusion(
        states={"x": HALF_LINE},
        focus={"x": (0.5, 2)},
        drift={"x": lambda x: mu * x},
        volatility={"x": lambda x: sigma * x},
        payoff=lambda x: x**power / power if power else np.log(x),
        discount=rho,
    )
    if power:
        return Known(model, lambda x: x**power / power / (rho - growth))
    return Known(model, lambda x: np.log(x) / rho + (mu - sigma**2 / 2) / rho**2)


def consol(rng: Rng) -> Known:
    """A perpetuity under the short rate of Cox, Ingersoll and Ross."""
    pull, mean, sigma = between(rng, 0.1, 0.5), between(rng, 0.03, 0.06), between(rng, 0.04, 0.1)
    model = Diffusion(
        states={"r": HALF_LINE},
        focus={"r": (0.01, 0.1)},
        drift={"r": lambda r: pull * (mean - r)},
        volatility={"r": lambda r: sigma * np.sqrt(r)},
        payoff=1.0,
        discount=lambda r: r,
    )
    roots, sizes = np.polynomial.legendre.leggauss(300)
    t, h = 500 * (roots + 1), np.sqrt(pull**2 + 2 * sigma**2)
    below = (h + pull) * -np.expm1(-h * t) + 2 * h * np.exp(-h * t)
    level = (2 * h * np.exp((pull - h) * t / 2) / below) ** (2 * pull * mean / sigma**2)
    slope = 2 * -np.expm1(-h * t) / below
    return Known(model, lambda r: np.exp(-r[..., None] * slope) @ (500 * sizes * level))


def perpetual_put(rng: Rng) -> Known:
    """The price grows at the rate of discount, so it solves the HJB itself, as a bubble."""
    strike, r, sigma = between(rng, 0.5, 100), rng.uniform(0.03, 0.08), rng.uniform(0.15, 0.4)
    power = -2 * r / sigma**2
    at = strike * power / (power - 1)
    model = Diffusion(
        states={"x": HALF_LINE},
        focus={"x": (at / 2, 2 * strike)},
        drift={"x": lambda x: r * x},
        volatility={"x": lambda x: sigma * x},
        payoff=0.0,
        discount=r,
        exit_value=lambda x: np.maximum(strike - x, 0),
    )

    def v(x: Array) -> Array:
        return np.where(x > at, (strike - at) * (np.maximum(x, at) / at) ** power, strike - x)

    return Known(model, v, scalars={"exit_threshold": at})


FAMILIES = [
    *alike(CLOSED_FORM, [wealth_from_zero, wealth_from_a_floor, log_wealth, capital]),
    *alike(CLOSED_FORM, [dividends, perpetual_put]),
    *alike(QUADRATURE, [consol]),
]
