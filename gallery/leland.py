"""Shareholders of an indebted firm choose when to default.

Source: Leland (1994)

They collect the payout on assets x, and pay the coupon after tax; v is their equity. Far from
default, at x_max, equity takes its value on an unbounded range.

The entrants are not Leland's, and leave v as it is. They give a cross-section of firms, each of
which stays in it until it defaults or its assets reach x_max.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter


def equity_at_top(x: float, debt: float, rate: float, payout: float, volatility: float) -> float:
    growth = rate - payout - volatility**2 / 2
    power = (growth + np.sqrt(growth**2 + 2 * rate * volatility**2)) / volatility**2
    barrier = np.minimum(x, debt * power / (1 + power))
    return x - debt + (debt - barrier) * (x / barrier) ** -power


model = models.Diffusion(
    parameters={
        "rate": Parameter(0.05, low=0, about="interest rate"),
        "payout": Parameter(0.02, low=0, closed_low=True, about="payout over assets"),
        "volatility": Parameter(0.25, low=0, about="volatility of assets"),
        "coupon": Parameter(0.06, low=0, about="coupon on the debt"),
        "tax": Parameter(0.2, high=1, about="tax rate"),
        "x_min": Parameter(0.1, low=0, about="lowest assets"),
        "x_max": Parameter(4.0, low=0, about="highest assets"),
        "x_new": Parameter(1.5, low=0, about="median assets of entrants"),
        "spread_new": Parameter(0.2, low=0, about="spread of entrants' log assets"),
    },
    states={"x": (lambda x_min: x_min, lambda x_max: x_max)},
    define={"debt": lambda coupon, tax, rate: (1 - tax) * coupon / rate},
    drift={"x": lambda x, rate, payout: (rate - payout) * x},
    volatility={"x": lambda x, volatility: volatility * x},
    discount=lambda rate: rate,
    payoff=lambda x, payout, coupon, tax: payout * x - (1 - tax) * coupon,
    exit_value=0.0,
    boundaries={"x": ("reflect", models.Value(equity_at_top))},
    entry=lambda x, x_new, spread_new: (
        np.exp(-((np.log(x / x_new) / spread_new) ** 2) / 2) / (np.sqrt(2 * np.pi) * spread_new * x)
    ),
    moments={"equity_share": lambda v, x: v / x},
)
