"""Households insure against income risk by saving in the capital that firms rent.

Source: Aiyagari (1994)

In the continuous-time form of Achdou, Han, Lasry, Lions and Moll (2022). Wealth a may not be
negative, and productivity z switches between two levels. At the interest rate r firms want k units
of capital for each unit of labor, and pay the wage w.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter

households = models.Diffusion(
    parameters={
        "gamma": Parameter(2.0, low=0, about="risk aversion", aliases=["ga"]),
        "rho": Parameter(0.05, low=0, about="discount rate"),
        "r": Parameter(0.0, about="interest rate"),
        "a_max": Parameter(20.0, low=0, about="highest wealth", aliases=["amax"]),
        "z_low": Parameter(1.0, about="low productivity", aliases=["z1"]),
        "z_high": Parameter(2.0, about="high productivity", aliases=["z2"]),
        "lambda_low": Parameter(1 / 3, about="rate of leaving the low one", aliases=["la1"]),
        "lambda_high": Parameter(1 / 3, about="rate of leaving the high one", aliases=["la2"]),
        "A": Parameter(0.1, low=0, about="productivity of firms", aliases=["Aprod"]),
        "alpha": Parameter(1 / 3, low=0, high=1, about="capital share", aliases=["al"]),
        "delta": Parameter(0.05, about="depreciation rate", aliases=["d"]),
    },
    states={
        "a": (0.0, lambda a_max: a_max),
        "z": models.Regimes(
            [lambda z_low: z_low, lambda z_high: z_high],
            rates=[[0, lambda lambda_low: lambda_low], [lambda lambda_high: lambda_high, 0]],
        ),
    },
    controls={"c": models.Control(low=0, rule=lambda v_a, gamma: v_a ** (-1 / gamma))},
    define={
        "k": lambda r, A, alpha, delta: (alpha * A / (r + delta)) ** (1 / (1 - alpha)),
        "w": lambda k, A, alpha: (1 - alpha) * A * k**alpha,
        "saving": lambda a, z, r, w, c: w * z + r * a - c,
    },
    drift={"a": lambda saving: saving},
    payoff=lambda c, gamma: np.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma),
    discount=lambda rho: rho,
    boundaries={"a": ("constrain", "constrain")},
    moments={"labor": lambda z: z, "wealth": lambda a: a, "wealth_squared": lambda a: a**2},
)
model = models.Equilibrium(
    households,
    prices={"r": (lambda delta: 0.001 - delta, lambda rho: 0.999 * rho)},
    conditions={"capital": lambda wealth, k, labor: wealth / (k * labor) - 1},
)
