"""The right to sell a share at the price K, at any time until T.

Source: Brennan and Schwartz (1977)

The share's price s is a geometric Brownian motion that grows at the interest rate. v is the value
of the option, and exit is its exercise. Without `exit_value` it is the European put of Black and
Scholes (1973).
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter


def proceeds(s: np.ndarray, K: float) -> np.ndarray:
    return np.maximum(K - s, 0)


stock = models.Diffusion(
    parameters={
        "K": Parameter(40.0, low=0, about="strike price"),
        "r": Parameter(0.06, low=0, about="interest rate"),
        "sigma": Parameter(0.2, low=0, about="volatility"),
    },
    states={"s": (0.0, np.inf)},
    focus={"s": (lambda K: K / 4, lambda K: 2 * K)},
    drift={"s": lambda s, r: r * s},
    volatility={"s": lambda s, sigma: sigma * s},
    payoff=0.0,
    discount=lambda r: r,
    exit_value=proceeds,
)
model = models.Transition(
    stock,
    parameters={"T": Parameter(1.0, low=0, about="time to expiry")},
    horizon=lambda T: T,
    terminal=proceeds,
)
