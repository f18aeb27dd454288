"""An investor chooses how much to consume, and what share of wealth to put at risk.

Source: Merton (1969)

The problem is homogeneous in wealth a, which gives the slope of v at both ends of its range.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter

homogeneous = models.Slope(
    lambda a, v, gamma, rho: 1 / (rho * a) if gamma == 1 else (1 - gamma) * v / a
)

model = models.Diffusion(
    parameters={
        "gamma": Parameter(3.0, low=0, about="risk aversion"),
        "rho": Parameter(0.05, low=0, about="discount rate"),
        "r": Parameter(0.02, about="safe interest rate"),
        "mu": Parameter(0.06, about="mean return of the risky asset"),
        "sigma": Parameter(0.2, low=0, about="volatility of the risky asset"),
        "a_min": Parameter(0.5, low=0, about="lowest wealth"),
        "a_max": Parameter(20.0, low=0, about="highest wealth"),
    },
    states={"a": (lambda a_min: a_min, lambda a_max: a_max)},
    controls={
        "c": models.Control(low=0, rule=lambda v_a, gamma: v_a ** (-1 / gamma)),
        "share": models.Control(
            rule=lambda a, v_a, v_aa, mu, r, sigma: -(mu - r) * v_a / (sigma**2 * a * v_aa)
        ),
    },
    drift={"a": lambda a, c, share, r, mu: (r + share * (mu - r)) * a - c},
    volatility={"a": lambda a, share, sigma: share * sigma * a},
    payoff=lambda c, gamma: np.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma),
    discount=lambda rho: rho,
    boundaries={"a": (homogeneous, homogeneous)},
)
