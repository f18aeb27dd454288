"""Options with a last date, and other values that need no positive discount."""

import numpy as np
import xarray as xr

from ... import models
from ...models import Diffusion, Transition
from ...models.arrays import Array
from ..known import CLOSED_FORM, AtPoint, Errors, Exact, Known, Rng, alike, between
from . import option_prices
from .brownian import HALF_LINE, WALLS, geometric_motion
from .option_prices import black_scholes


def european(rng: Rng, kind: str | None = None) -> Known:
    kind = kind or str(rng.choice(["put", "call", "digital"]))
    K, r, sigma, T = rng.uniform([10, 0.01, 0.1, 0.25], [100, 0.1, 0.5, 3])
    terminal = {
        "put": lambda s: np.maximum(K - s, 0),
        "call": lambda s: np.maximum(s - K, 0),
        "digital": lambda s: 1.0 * (s > K),
    }[kind]
    stock = geometric_motion("s", r, sigma, (K / 2, 1.7 * K), payoff=0.0, discount=r)
    return Known(
        Transition(stock, T, terminal=terminal),
        lambda t, s: black_scholes(kind, s, T - t, K, r, sigma),
    )


def _american_value(K: float, r: float, sigma: float, T: float, shift: float = 0.0) -> Exact:
    price = option_prices.american_put(K, r, sigma, T)
    return lambda t, s: price(np.maximum(T - t, 0), s) + shift


def american(rng: Rng) -> Known:
    K, r, sigma, T = rng.uniform([10, 0.01, 0.1, 0.25], [100, 0.1, 0.5, 3])
    model = models.by_name("american_put").replace(K=K, r=r, sigma=sigma, T=T)
    return Known(model, _american_value(K, r, sigma, T))


def _put(
    K: float, r: float, sigma: float, T: float, dividend: float = 0.0, shift: float = 0.0
) -> Transition:
    """An American put, with a perpetuity worth `shift` beside it."""

    def proceeds(s: Array) -> Array:
        return np.maximum(K - s, 0) + shift

    stock = geometric_motion(
        "s",
        r - dividend,
        sigma,
        (K / 2, 1.5 * K),
        payoff=r * shift,
        discount=r,
        exit_value=proceeds,
    )
    return Transition(stock, T, terminal=proceeds)


def volatile_put(rng: Rng) -> Known:
    K, r, sigma, T = rng.uniform([10, 0.03, 0.35, 1.5], [100, 0.08, 0.6, 3])
    return Known(_put(K, r, sigma, T), _american_value(K, r, sigma, T))


def _spare_thresholds(solution: xr.Dataset) -> Errors | None:
    count = sum("exit_threshold" in str(name) for name in solution.data_vars)
    return Errors(count - 1.0, 0.0) if count else None


def put_plus_a_constant(rng: Rng) -> Known:
    """Far above the strike, waiting is worth hardly more than exit. There is still one boundary."""
    K, r, sigma, T = rng.uniform([20, 0.04, 0.15, 0.5], [60, 0.08, 0.25, 1.5])
    shift = between(rng, 0.5, 2) / r
    return Known(
        _put(K, r, sigma, T, shift=shift),
        _american_value(K, r, sigma, T, shift),
        invariants={"one_threshold": _spare_thresholds},
    )


def negative_rate(rng: Rng) -> Known:
    """Early exercise never pays, so the American put is the European one."""
    K, r, sigma, T = rng.uniform([20, -0.02, 0.15, 0.5], [60, -0.002, 0.3, 2])
    return Known(_put(K, r, sigma, T), lambda t, s: black_scholes("put", s, T - t, K, r, sigma))


def calm_put(rng: Rng) -> Known:
    """The drift swamps the noise. At the strike the put is the perpetual one, in a thin layer."""
    K, r, dividend, T = rng.uniform([50, 0.05, 0.01, 0.5], [150, 0.07, 0.02, 1])
    # The last date matters by exp(-(r - dividend)^2 T / (2 sigma^2)), which is under exp(-50).
    sigma = between(rng, 5e-4, 2e-3)
    power = min(np.roots([sigma**2 / 2, r - dividend - sigma**2 / 2, -r]))
    edge = K * power / (power - 1)
    value = AtPoint("v", {"t": 0.0, "s": K}, (K - edge) * (K / edge) ** power)
    return Known(_put(K, r, sigma, T, dividend), points={"v_at_strike": value})


def heston_put(rng: Rng) -> Known:
    """On the ranges that a user would write. The variance can reach zero."""
    r, pull, mean, xi = rng.uniform([0.01, 0.8, 0.03, 0.3], [0.05, 2, 0.06, 0.5])
    K, link, T = 100.0, rng.uniform(-0.7, -0.3), rng.uniform(1, 1.5)
    stock = Diffusion(
        states={"s": HALF_LINE, "y": HALF_LINE},
        focus={"s": (80, 120), "y": (0.01, 0.1)},
        drift={"s": lambda s: r * s, "y": lambda y: pull * (mean - y)},
        volatility={"s": lambda s, y: s * np.sqrt(y), "y": lambda y: xi * np.sqrt(y)},
        correlation={("s", "y"): link},
        payoff=0.0,
        discount=r,
    )
    price = option_prices.heston_put(K, r, pull, mean, xi, link)
    return Known(
        Transition(stock, T, terminal=lambda s: np.maximum(K - s, 0)),
        lambda t, s, y: price(np.maximum(T - t, 0), s, y),
    )


def zero_discount(rng: Rng) -> Known:
    """The plain sum of a payoff, a constant and a wave, until a last date."""
    level, sigma, T = between(rng, 1, 3), between(rng, 0.1, 0.5), between(rng, 0.25, 4)
    agents = Diffusion(
        states={"x": (0, 1)},
        volatility={"x": sigma},
        payoff=lambda x: level + np.cos(np.pi * x),
        discount=0.0,
        boundaries={"x": WALLS},
    )
    fading = (np.pi * sigma) ** 2 / 2
    return Known(
        Transition(agents, T, terminal=0.0),
        lambda t, x: level * (T - t) - np.cos(np.pi * x) * np.expm1(-fading * (T - t)) / fading,
    )


FAMILIES = [
    *alike(CLOSED_FORM, [european, negative_rate, calm_put, zero_discount], kind="transition"),
    *alike(
        "an integral equation for the exercise boundary",
        [american, volatile_put, put_plus_a_constant],
        kind="transition",
    ),
    *alike("its characteristic function", [heston_put], kind="transition", states=2),
]
