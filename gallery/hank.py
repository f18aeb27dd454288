"""Heterogeneous agents in a New Keynesian economy, with one asset and sticky wages.

Source: Auclert, Rognlie and Straub (2024)

Households hold the government's debt B, and pay its interest by a tax on their share z of output
Y. The central bank sets the nominal rate r + pi by a Taylor rule, and inflation pi follows a
Phillips curve. The natural output Y_n is that at which the steady state has no inflation.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter

households = models.Diffusion(
    parameters={
        "gamma": Parameter(2.0, low=0, about="risk aversion"),
        "rho": Parameter(0.06, low=0, about="discount rate"),
        "z_low": Parameter(0.5, low=0, about="low share of income"),
        "z_high": Parameter(1.5, low=0, about="high share of income"),
        "lambda_low": Parameter(0.3, low=0, about="rate of leaving low income"),
        "lambda_high": Parameter(0.3, low=0, about="rate of leaving high income"),
        "a_max": Parameter(20.0, low=0, about="highest wealth"),
        "B": Parameter(2.0, low=0, about="government debt"),
        "Y": Parameter(1.0, low=0, about="output"),
        "r": Parameter(0.02, about="real interest rate"),
        "pi": Parameter(0.0, about="inflation"),
    },
    states={
        "a": (0.0, lambda a_max: a_max),
        "z": models.Regimes(
            [lambda z_low: z_low, lambda z_high: z_high],
            rates=[[0, lambda lambda_low: lambda_low], [lambda lambda_high: lambda_high, 0]],
        ),
    },
    controls={"c": models.Control(low=0, rule=lambda v_a, gamma: v_a ** (-1 / gamma))},
    define={"saving": lambda a, z, c, Y, r, B: z * (Y - r * B) + r * a - c},
    drift={"a": lambda saving: saving},
    payoff=lambda c, gamma: np.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma),
    discount=lambda rho: rho,
    boundaries={"a": ("constrain", "constrain")},
    moments={
        "wealth": lambda a: a,
        "C": lambda c: c,
        "gini": models.Gini("a"),
        "median": models.Quantile("a", 0.5),
        "mpc": models.MPC("c", "a", over=0.25),
    },
)
model = models.Equilibrium(
    households,
    parameters={
        "r_bar": Parameter(0.02, about="nominal rate at zero inflation"),
        "phi": Parameter(1.5, about="response of the nominal rate to inflation"),
        "kappa": Parameter(0.1, low=0, about="slope of the Phillips curve"),
        "eps": Parameter(0.0, about="monetary shock"),
        "Y_n": Parameter(1.03739238, low=0, about="natural output"),
    },
    prices={
        "Y": (lambda Y_n: Y_n / 2, lambda Y_n: 2 * Y_n),
        "r": (-0.1, lambda rho: 0.999 * rho),
        "pi": (-0.25, 0.25),
    },
    conditions={
        "bonds": lambda wealth, B: wealth - B,
        "taylor_rule": lambda r, pi, r_bar, phi, eps: r + pi - (r_bar + phi * pi + eps),
        "phillips_curve": lambda pi_t, pi, Y, rho, kappa, Y_n: (
            pi_t - (rho * pi - kappa * np.log(Y / Y_n))
        ),
    },
)
