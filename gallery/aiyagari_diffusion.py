"""Aiyagari's economy, with productivity that moves continuously.

Source: Achdou, Han, Lasry, Lions and Moll (2022)

Wealth a may not be negative. Productivity z reverts to one, between two reflecting walls. At the
interest rate r firms want k units of capital for each unit of labor, and pay the wage w.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter

households = models.Diffusion(
    parameters={
        "gamma": Parameter(2.0, low=0, about="risk aversion", aliases=["ga"]),
        "rho": Parameter(0.05, low=0, about="discount rate"),
        "r": Parameter(0.0, about="interest rate"),
        "a_max": Parameter(40.0, low=0, about="highest wealth", aliases=["amax"]),
        "z_min": Parameter(0.2, low=0, about="lowest productivity", aliases=["zmin"]),
        "z_max": Parameter(1.8, low=0, about="highest productivity", aliases=["zmax"]),
        "reversion": Parameter(
            0.2, low=0, closed_low=True, about="mean reversion of z", aliases=["the"]
        ),
        "sigma": Parameter(0.25, low=0, about="volatility of z"),
        "A": Parameter(1.0, low=0, about="productivity of firms", aliases=["Aprod"]),
        "alpha": Parameter(1 / 3, low=0, high=1, about="capital share", aliases=["al"]),
        "delta": Parameter(0.08, about="depreciation rate", aliases=["d"]),
    },
    states={"a": (0.0, lambda a_max: a_max), "z": (lambda z_min: z_min, lambda z_max: z_max)},
    controls={"c": models.Control(low=0, rule=lambda v_a, gamma: v_a ** (-1 / gamma))},
    define={
        "k": lambda r, A, alpha, delta: (alpha * A / (r + delta)) ** (1 / (1 - alpha)),
        "w": lambda k, A, alpha: (1 - alpha) * A * k**alpha,
        "saving": lambda a, z, r, w, c: w * z + r * a - c,
    },
    drift={"a": lambda saving: saving, "z": lambda z, reversion: reversion * (1 - z)},
    volatility={"z": lambda sigma: sigma},
    payoff=lambda c, gamma: np.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma),
    discount=lambda rho: rho,
    boundaries={"a": ("constrain", "constrain"), "z": (models.Slope(0), models.Slope(0))},
    moments={"labor": lambda z: z, "wealth": lambda a: a, "wealth_squared": lambda a: a**2},
)
model = models.Equilibrium(
    households,
    prices={"r": (lambda delta: 0.001 - delta, lambda rho: 0.999 * rho)},
    conditions={"capital": lambda wealth, k, labor: wealth / (k * labor) - 1},
)
