"""Models with known solutions. Try `macropinn run examples/closed_forms.py:leland`."""

import numpy as np
from scipy.stats import truncnorm

from macropinn import models
from macropinn.models.arrays import cos, sin

# Leland (1994): shareholders collect the payout on assets x, pay the coupon after tax, or default.
rate, payout, volatility, coupon, tax = 0.05, 0.02, 0.25, 0.06, 0.2
debt_service = (1 - tax) * coupon / rate
growth = rate - payout - volatility**2 / 2
power = (growth + (growth**2 + 2 * rate * volatility**2) ** 0.5) / volatility**2
default_threshold = debt_service * power / (1 + power)


def leland_equity(x):
    option = (debt_service - default_threshold) * (x / default_threshold) ** -power
    return np.where(x > default_threshold, x - debt_service + option, 0.0)


leland = models.Diffusion(
    states={"x": (0.1, 4.0)},
    drift={"x": lambda x: (rate - payout) * x},
    volatility={"x": lambda x: volatility * x},
    discount=rate,
    payoff=lambda x: payout * x - (1 - tax) * coupon,
    exit_value=0.0,
    boundaries={"x": ("reflect", models.Value(float(leland_equity(4.0))))},
)

# The walls below are part of their models. A plain "reflect" would be taken for an artificial one.
WALLS = (models.Slope(0), models.Slope(0))

# A reflected Ornstein-Uhlenbeck process: its density is a normal one, cut to the range.
ornstein_uhlenbeck = models.Diffusion(
    states={"x": (-1.0, 1.5)},
    drift={"x": lambda x: -0.5 * (x - 0.2)},
    volatility={"x": 0.4},
    discount=0.05,
    payoff=lambda x: x**2,
    boundaries={"x": WALLS},
)


def ornstein_uhlenbeck_density(x):
    spread = 0.4 / (2 * 0.5) ** 0.5
    return truncnorm.pdf(x, -1.2 / spread, 1.3 / spread, 0.2, spread)


# A reflected geometric Brownian motion: its density is a power law.
geometric = models.Diffusion(
    states={"x": (0.5, 5.0)},
    drift={"x": lambda x: -0.02 * x},
    volatility={"x": lambda x: 0.2 * x},
    discount=0.05,
    payoff=lambda x: x**0.5,
    boundaries={"x": WALLS},
)


def geometric_density(x):
    exponent = 2 * -0.02 / 0.2**2 - 1
    return exponent * x ** (exponent - 1) / (5.0**exponent - 0.5**exponent)


# Two states. The value is chosen first, and the payoff is whatever makes it the solution.
def manufactured_value(x, y):
    return 2 + cos(np.pi * x) * y**2


def manufactured_payoff(x, y):
    along_x = (0.3 * y - 0.4 * x) * -np.pi * sin(np.pi * x) - 0.3**2 / 2 * np.pi**2 * cos(np.pi * x)
    along_y = 0.2 * (1 - y) * 2 * y + (0.25 * y) ** 2
    return 0.1 * manufactured_value(x, y) - along_x * y**2 - along_y * cos(np.pi * x)


manufactured = models.Diffusion(
    states={"x": (0.0, 1.0), "y": (0.5, 1.5)},
    drift={"x": lambda x, y: 0.3 * y - 0.4 * x, "y": lambda y: 0.2 * (1 - y)},
    volatility={"x": 0.3, "y": lambda y: 0.25 * y},
    discount=0.1,
    payoff=manufactured_payoff,
    boundaries={
        "x": WALLS,
        "y": (models.Slope(lambda x: cos(np.pi * x)), models.Slope(lambda x: 3 * cos(np.pi * x))),
    },
)

EXACT = {
    "leland": ("v", leland_equity),
    "ornstein_uhlenbeck": ("g", ornstein_uhlenbeck_density),
    "geometric": ("g", geometric_density),
    "manufactured": ("v", manufactured_value),
}
"""The field of each model that is known, and its closed form."""
