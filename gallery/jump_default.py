"""Shareholders choose when to default, and their cash flow may fall all at once.

Source: Chen and Kou (2009)

x is the logarithm of the cash flow, and v is equity. A fall has an exponential size, and may carry
x far below the threshold.
"""

import numpy as np
from scipy import stats

from macropinn import models
from macropinn.models import Parameter

model = models.Diffusion(
    parameters={
        "mu": Parameter(0.02, about="drift of the log cash flow"),
        "sigma": Parameter(0.2, low=0, about="its volatility"),
        "lam": Parameter(0.3, low=0, closed_low=True, about="rate of falls"),
        "eta": Parameter(4.0, low=0, about="one over the mean fall"),
        "rho": Parameter(0.06, low=0, about="discount rate"),
        "coupon": Parameter(1.0, low=0, about="coupon on the debt"),
    },
    states={"x": (-np.inf, np.inf)},
    focus={"x": (lambda coupon: np.log(coupon) - 2, lambda coupon: np.log(coupon) + 2)},
    drift={"x": lambda mu: mu},
    volatility={"x": lambda sigma: sigma},
    payoff=lambda x, coupon: np.exp(x) - coupon,
    discount=lambda rho: rho,
    exit_value=0,
    jumps={
        "fall": models.Jump(
            rate=lambda lam: lam,
            draws={"size": lambda eta: stats.expon(scale=1 / eta)},
            to={"x": lambda x, size: x - size},
        )
    },
)
