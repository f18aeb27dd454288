"""Households hold a liquid asset, and an illiquid one that pays more and is costly to trade.

Source: after Kaplan, Moll and Violante (2018)

b is liquid wealth, and a illiquid. Deposits d move wealth from b to a, at a cost with a kink at
zero, so there is a region in which none is made. The share xi of income goes into a by itself. The
return on a falls at very high wealth, which keeps it in its range. The parameters are not that
paper's calibration.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter


def deposit(
    a: np.ndarray, v_a: np.ndarray, v_b: np.ndarray, fee: float, convexity: float, floor: float
) -> np.ndarray:
    gain = v_a / v_b - 1
    beyond_the_fee = np.minimum(gain + fee, 0) + np.maximum(gain - fee, 0)
    return beyond_the_fee * np.maximum(a, floor) / convexity


def adjustment_cost(
    a: np.ndarray, d: np.ndarray, fee: float, convexity: float, floor: float
) -> np.ndarray:
    return fee * np.abs(d) + convexity / 2 * d**2 / np.maximum(a, floor)


def liquid_saving(
    b: np.ndarray,
    z: np.ndarray,
    c: np.ndarray,
    d: np.ndarray,
    cost: np.ndarray,
    xi: float,
    wage: float,
    r_b: float,
    r_loan: float,
) -> np.ndarray:
    return (1 - xi) * wage * z + np.where(b < 0, r_loan, r_b) * b - d - cost - c


def illiquid_saving(
    a: np.ndarray, z: np.ndarray, d: np.ndarray, xi: float, wage: float, r_a: float, a_max: float
) -> np.ndarray:
    return r_a * (1 - (a / (1.33 * a_max)) ** 9) * a + xi * wage * z + d


model = models.Diffusion(
    parameters={
        "gamma": Parameter(2.0, low=0, about="risk aversion"),
        "rho": Parameter(0.06, low=0, about="discount rate"),
        "r_a": Parameter(0.05, about="return on illiquid wealth"),
        "r_b": Parameter(0.03, about="return on liquid wealth"),
        "r_loan": Parameter(0.12, about="interest on loans"),
        "wage": Parameter(4.0, low=0, about="wage"),
        "xi": Parameter(0.1, low=0, high=1, closed_low=True, about="share of income paid into a"),
        "fee": Parameter(0.03, low=0, closed_low=True, about="cost of each unit deposited"),
        "convexity": Parameter(2.0, low=0, about="convex part of that cost"),
        "floor": Parameter(0.1, low=0, about="least size of an account, in that cost"),
        "switching": Parameter(1 / 3, low=0, about="rate of leaving either income"),
        "b_min": Parameter(-2.0, about="borrowing limit"),
        "b_max": Parameter(40.0, about="highest liquid wealth"),
        "a_max": Parameter(70.0, low=0, about="highest illiquid wealth"),
    },
    states={
        "b": (lambda b_min: b_min, lambda b_max: b_max),
        "a": (0.0, lambda a_max: a_max),
        "z": models.Regimes(
            [0.8, 1.3], rates=[[0, lambda switching: switching], [lambda switching: switching, 0]]
        ),
    },
    controls={
        "c": models.Control(low=0, rule=lambda v_b, gamma: v_b ** (-1 / gamma)),
        "d": models.Control(rule=deposit),
    },
    define={"cost": adjustment_cost},
    drift={"b": liquid_saving, "a": illiquid_saving},
    payoff=lambda c, gamma: np.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma),
    discount=lambda rho: rho,
    boundaries={"b": ("constrain", "constrain"), "a": ("constrain", "constrain")},
)
