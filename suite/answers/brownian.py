"""Brownian motion on an interval: its values and densities, by Green's function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import models
from ...models.arrays import Array
from ..known import Exact, Known
from ..signatures import combined, named
from .integrals import Distribution, distribution, integral, stationary

HALF_LINE = (0, np.inf)
WALLS = (models.Slope(0.0), models.Slope(0.0))


class Walk:
    """Brownian motion with drift, in x or in log x."""

    def __init__(
        self, mu: float, sigma: float, low: float, high: float, discount: float, geometric: bool
    ) -> None:
        self.mu, self.sigma, self.box, self.discount = mu, sigma, (low, high), discount
        self.geometric, self.pace = geometric, mu - geometric * sigma**2 / 2
        self.y: Exact = np.log if geometric else lambda x: x

    def model(self, ends: Any = WALLS, **more: Any) -> models.Diffusion:
        return models.Diffusion(
            states={"x": self.box},
            drift={"x": lambda x: self.mu * x**self.geometric},
            volatility={"x": lambda x: self.sigma * x**self.geometric},
            discount=self.discount,
            boundaries={"x": ends},
            **more,
        )

    def powers(self, discount: float | None = None) -> Array:
        """The rates in y of the falling and the rising solution."""
        discount = self.discount if discount is None else discount
        root = np.sqrt(self.pace**2 + 2 * discount * self.sigma**2)
        return (-self.pace + np.array([-root, root])) / self.sigma**2

    def edges(self, *more: Any) -> Array:
        space = np.geomspace if self.geometric else np.linspace
        return np.unique(np.concatenate([space(*self.box, 2001), *more]).clip(*self.box))

    def log_speed(self, x: Array) -> Array:
        return (2 * self.pace / self.sigma**2 - self.geometric) * (self.y(x) - self.y(self.box[0]))

    def green(
        self, f: Callable[..., Array], edges: Array, discount: float, absorbs: tuple[bool, bool]
    ) -> Exact:
        """The solution of discount u - A u = f, with each end absorbing or reflecting."""
        rates = self.powers(discount)
        mixes = [np.array([-1, 1]) if each else rates[::-1] * [1, -1] for each in absorbs]

        def basic(side: int, x: Array, order: int = 0) -> Array:
            shift = np.multiply.outer(self.y(x) - self.y(self.box[side]), rates)
            return np.exp(shift) @ (mixes[side] * rates**order)

        low = self.box[0]
        wronskian = basic(0, low, 1) * basic(1, low) - basic(0, low) * basic(1, low, 1)
        scale = 2 / (self.sigma**2 * wronskian * low**self.geometric)
        below = integral(lambda x: basic(0, x) * f(x) * np.exp(self.log_speed(x)), edges)
        above = integral(lambda x: basic(1, x) * f(x) * np.exp(self.log_speed(x)), edges[::-1])
        return lambda x: scale * (basic(1, x) * below(x) - basic(0, x) * above(x))

    def reflected(self, payoff: Callable[..., Array], *more: Any) -> Known:
        edges = self.edges(*more)
        v = self.green(payoff, edges, self.discount, (False, False))
        return Known(self.model(payoff=payoff), v, *stationary(self.log_speed, edges))

    def entrants(self, entry: Callable[..., Array], *more: Any) -> Distribution:
        """g_c and the scalars when the lower end absorbs."""
        edges = self.edges(*more)
        u = self.green(lambda x: entry(x) / np.exp(self.log_speed(x)), edges, 0.0, (True, False))
        return distribution(lambda x: u(x) * np.exp(self.log_speed(x)), edges)


def geometric_motion(
    state: str, mu: float, sigma: float, focus: tuple[float, float], **more: Any
) -> models.Diffusion:
    """dx = mu x dt + sigma x dW on the half line, where x has the name `state`."""
    return models.Diffusion(
        states={state: HALF_LINE},
        focus={state: focus},
        drift={state: combined(lambda x: mu * x, named(state))},
        volatility={state: combined(lambda x: sigma * x, named(state))},
        **more,
    )
