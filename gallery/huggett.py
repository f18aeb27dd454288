"""Households insure against income risk with bonds, which are in zero supply.

Source: Huggett (1993)

In the continuous-time form of Achdou, Han, Lasry, Lions and Moll (2022). Wealth a may not fall
below a_min, and income z switches between two levels. The interest rate r makes mean wealth zero.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter

households = models.Diffusion(
    parameters={
        "gamma": Parameter(2.0, low=0, about="risk aversion", aliases=["ga", "s"]),
        "rho": Parameter(0.05, low=0, about="discount rate"),
        "r": Parameter(0.0, about="interest rate"),
        "a_min": Parameter(-0.15, about="borrowing limit", aliases=["amin"]),
        "a_max": Parameter(5.0, about="highest wealth", aliases=["amax"]),
        "z_low": Parameter(0.1, about="low income", aliases=["z1"]),
        "z_high": Parameter(0.2, about="high income", aliases=["z2"]),
        "lambda_low": Parameter(1.2, about="rate of leaving low income", aliases=["la1"]),
        "lambda_high": Parameter(1.2, about="rate of leaving high income", aliases=["la2"]),
    },
    states={
        "a": (lambda a_min: a_min, lambda a_max: a_max),
        "z": models.Regimes(
            [lambda z_low: z_low, lambda z_high: z_high],
            rates=[[0, lambda lambda_low: lambda_low], [lambda lambda_high: lambda_high, 0]],
        ),
    },
    controls={"c": models.Control(low=0, rule=lambda v_a, gamma: v_a ** (-1 / gamma))},
    define={"saving": lambda a, z, r, c: z + r * a - c},
    drift={"a": lambda saving: saving},
    payoff=lambda c, gamma: np.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma),
    discount=lambda rho: rho,
    boundaries={"a": ("constrain", "constrain")},
    moments={"wealth": lambda a: a, "wealth_squared": lambda a: a**2},
)
model = models.Equilibrium(
    households,
    prices={"r": (-0.5, lambda rho: 0.999 * rho)},
    conditions={"bonds": lambda wealth: wealth},
)
