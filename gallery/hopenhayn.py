"""Firms enter, decline and exit; a wage, a price and the flow of entrants clear three markets.

Source: Hopenhayn (1992)

In Moll's continuous-time form. A firm with productivity z hires n workers at the wage w, and sells
y at the price p. Each year m firms enter, with z spread evenly over [z_new, 1].
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter

firms = models.Diffusion(
    parameters={
        "rho": Parameter(0.05, low=0, about="discount rate"),
        "mu": Parameter(-0.01, about="drift of productivity"),
        "sigma": Parameter(0.01, low=0, about="volatility of productivity"),
        "c_f": Parameter(0.05, low=0, about="fixed cost"),
        "c_e": Parameter(0.6, about="entry cost"),
        "m_bar": Parameter(0.1, low=0, about="entry scale"),
        "eta": Parameter(1000.0, low=0, about="entry elasticity"),
        "z_new": Parameter(0.7, low=0, high=1, about="entrants' lowest productivity"),
        "w": Parameter(1.0, low=0, about="wage"),
        "p": Parameter(1.0, low=0, about="price of output"),
        "m": Parameter(1.0, low=0, about="flow of entrants"),
    },
    states={"z": (0.0, 1.0)},
    define={"n": lambda z, p, w: (p * z / (2 * w)) ** 2, "y": lambda z, n: z * n**0.5},
    drift={"z": lambda mu: mu},
    volatility={"z": lambda z, sigma: sigma * z},
    payoff=lambda y, n, p, w, c_f: p * y - w * n - c_f,
    discount=lambda rho: rho,
    exit_value=0.0,
    entry=lambda z, m, z_new: m * (z >= z_new) / (1 - z_new),
    boundaries={"z": (models.Slope(0), models.Slope(0))},
    moments={"labor": lambda n: n, "output": lambda y: y},
)
model = models.Equilibrium(
    firms,
    prices={"w": (0.05, 20.0), "p": (0.05, 20.0), "m": (1e-3, 1e3)},
    conditions={
        "labor_market": lambda w, mass, labor: np.log(w / (mass * labor) ** 0.5),
        "goods_market": lambda p, mass, output: np.log(p * (mass * output) ** 0.5),
        "entry": lambda m, m_bar, eta, entrant_value, c_e: (
            np.log(m / m_bar) / eta - (entrant_value - c_e)
        ),
    },
)
