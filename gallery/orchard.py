"""The price of one tree among many, whose dividends make up consumption.

Source: Martin (2013)

With log utility, v is the first tree's price over consumption. The log dividends y are independent
and unbounded. Their growth rates and volatilities run evenly from the first tree to the last.
`orchard(n)` builds the model for any number of trees; above three, only the PINN solves it.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter


def orchard(trees: int) -> models.Diffusion:
    return models.Diffusion(
        name="orchard",
        parameters={
            "rho": Parameter(0.04, low=0, about="discount rate"),
            "mu_first": Parameter(0.01, about="growth of the first tree's dividend"),
            "mu_last": Parameter(0.03, about="growth of the last tree's dividend"),
            "sigma_first": Parameter(0.1, low=0, about="volatility of the first tree's dividend"),
            "sigma_last": Parameter(0.2, low=0, about="volatility of the last tree's dividend"),
        },
        states={"y": models.Vector(trees, (-np.inf, np.inf))},
        focus={"y": (-0.5, 0.5)},
        define={
            "mu": lambda mu_first, mu_last: np.linspace(mu_first, mu_last, trees),
            "sigma": lambda sigma_first, sigma_last: np.linspace(sigma_first, sigma_last, trees),
        },
        drift={"y": lambda mu, sigma: mu - sigma**2 / 2},
        volatility={"y": lambda sigma: sigma},
        payoff=lambda y: np.exp(y[..., 0]) / np.exp(y).sum(axis=-1),
        discount=lambda rho: rho,
    )


model = orchard(10)
