"""Households save against income risk and for retirement, and die at a known age.

Source: Gourinchas and Parker (2002), in the continuous-time form of Achdou et al. (2022)

Age is a state that drifts at the rate one. Newborns have no wealth, and draw their income z from
its stationary law. Nobody values a bequest, so v is zero at the last age. Any wealth that is left
then is consumed at an infinite rate, so errors are measured up to a year before.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter

model = models.Diffusion(
    parameters={
        "gamma": Parameter(2.0, low=0, about="risk aversion"),
        "rho": Parameter(0.03, low=0, closed_low=True, about="discount rate"),
        "r": Parameter(0.04, about="interest rate"),
        "pension": Parameter(0.4, low=0, about="income in retirement"),
        "retirement": Parameter(40.0, low=0, about="age of retirement"),
        "last_age": Parameter(60.0, low=0, about="age of death"),
        "z_low": Parameter(0.7, low=0, about="low income"),
        "z_high": Parameter(1.3, low=0, about="high income"),
        "switching": Parameter(0.2, low=0, about="rate of leaving either income"),
        "a_max": Parameter(30.0, low=0, about="highest wealth"),
    },
    states={
        "a": (0.0, lambda a_max: a_max),
        "age": (0.0, lambda last_age: last_age),
        "z": models.Regimes(
            [lambda z_low: z_low, lambda z_high: z_high],
            rates=[[0, lambda switching: switching], [lambda switching: switching, 0]],
        ),
    },
    focus={"age": (0.0, lambda last_age: last_age - 1)},
    controls={"c": models.Control(low=0, rule=lambda v_a, gamma: v_a ** (-1 / gamma))},
    define={"income": lambda age, z, retirement, pension: np.where(age < retirement, z, pension)},
    drift={"a": lambda a, r, income, c: income + r * a - c, "age": 1.0},
    payoff=lambda c, gamma: np.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma),
    discount=lambda rho: rho,
    boundaries={"a": ("constrain", "constrain"), "age": ("reflect", "absorb")},
    entry=models.Point({"a": 0.0, "age": 0.0}, rate=lambda last_age: 1 / last_age),
)
