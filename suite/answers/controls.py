"""Hard maxima: fixed costs, two peaks, a volatility that is chosen, and kinks in v."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

from ...models import Control, Diffusion, Regimes, Slope, Transition
from ...models.arrays import Array
from ..known import (
    CLOSED_FORM,
    FINER_SOLVE,
    ODE,
    AtPoint,
    Exact,
    Known,
    Rng,
    alike,
    around,
    between,
)
from ..signatures import combined
from .choices import merton_at

CONSUME = {"c": Control(low=0, rule=lambda v_a: v_a**-0.5)}
LIMITS = ("constrain", "constrain")
ALMOST_ZERO = 1e-9
"""A discount that stands for none."""


def reverting(rng: Rng, reward: Any = 0.0, best: float = 0.0, **changes: Any) -> Known:
    """x reverts to a half and is paid out, with a `reward` whose maximum is `best`. v is linear."""
    pull, sigma, rho = between(rng, 0.5, 2), between(rng, 0.1, 0.3), between(rng, 0.03, 0.1)
    parts: dict[str, Any] = {
        "states": {"x": (0.0, 1.0)},
        "drift": {"x": lambda x: pull * (0.5 - x)},
        "volatility": {"x": sigma},
        "payoff": combined(np.add, lambda x: x, reward),
        "discount": rho,
        "boundaries": {"x": (Slope(1 / (rho + pull)),) * 2},
    }
    return Known(
        Diffusion(**parts | changes), lambda x: (0.5 + best) / rho + (x - 0.5) / (rho + pull)
    )


def fixed_cost(rng: Rng) -> Known:
    """Acting is worth gain^2 / 2, less a cost. In two draws of three it does not pay."""
    gain = between(rng, 0.5, 2)
    cost = gain**2 / 2 * rng.uniform(0.7, 1.6)
    return reverting(
        rng,
        lambda u: gain * u - u * u / 2 - cost * (u != 0),
        max(gain**2 / 2 - cost, 0),
        controls={"u": Control(*[(), (-3, 3)][rng.integers(2)])},
    )


def rule_at_the_lower_peak(rng: Rng) -> Known:
    """The rule gives a local maximum at zero, and the global one lies near `far`."""
    far = rng.uniform(1.8, 2.4)
    height = far**2 * rng.uniform(1.3, 2)

    def bump(u: Array) -> Array:
        return height * np.exp(-4 * (u - far) ** 2)

    peak = brentq(lambda u: -2 * u - 8 * (u - far) * bump(u), far - 0.35, far, xtol=1e-14)
    control = Control(-3, 3, rule=lambda v_x: 0 * v_x)
    return reverting(rng, lambda u: bump(u) - u * u, bump(peak) - peak**2, controls={"u": control})


def portfolio(rng: Rng) -> Known:
    """Merton's investor on the half line, who values the root of wealth at a last date."""
    r, sigma, share, T = rng.uniform([0.02, 0.25, 0.3, 0.5], [0.07, 0.4, 0.9, 2])
    premium = share * sigma**2 / 2
    wealth = Diffusion(
        states={"x": (0, np.inf)},
        focus={"x": (50, 150)},
        controls={"p": Control(0, 1)},
        drift={"x": lambda x, p: (r + premium * p) * x},
        volatility={"x": lambda x, p: sigma * p * x},
        payoff=0.0,
        discount=ALMOST_ZERO,
    )
    rate = (r + premium * share / 2) / 2 - ALMOST_ZERO
    return Known(
        Transition(wealth, T, terminal=lambda x: 2 * np.sqrt(x)),
        lambda t, x: 2 * np.sqrt(x) * np.exp(rate * (T - t)),
        points={"p_at_start": AtPoint("p", {"t": 0.0, "x": 100.0}, share)},
    )


def _with_wages(rng: Rng, wage: float, T: float, bound: float) -> Known:
    """The control is the amount in shares, and each end has the exact slope."""
    r, premium, sigma = rng.uniform([0.02, 0.05, 0.18], [0.04, 0.08, 0.25])

    def wages(t: Array) -> Array:
        return -wage * np.expm1(-r * (T - t)) / r

    end = Slope(lambda v, x, H: -v / (x + H))
    wealth = Diffusion(
        parameters={"H": 0.0},
        states={"x": (5, 100)},
        controls={
            "m": Control(-bound, bound, lambda v_x, v_xx: -premium * v_x / (sigma**2 * v_xx))
        },
        drift={"x": lambda x, m: wage + r * x + premium * m},
        volatility={"x": lambda m: sigma * m},
        payoff=0.0,
        discount=ALMOST_ZERO,
        boundaries={"x": (end, end)},
    )
    rate = r + (premium / sigma) ** 2 / 4 + ALMOST_ZERO
    return Known(
        Transition(wealth, T, paths={"H": wages}, terminal=lambda x: -1 / x),
        lambda t, x: -np.exp(-rate * (T - t)) / (x + wages(t)),
    )


def portfolio_with_wages(rng: Rng) -> Known:
    return _with_wages(rng, between(rng, 4, 12), rng.uniform(20, 45), np.inf)


def slack_bound(rng: Rng) -> Known:
    """No wages, and a bound on the control that never binds."""
    return _with_wages(rng, 0.0, rng.uniform(3, 8), between(rng, 500, 5000))


def _stable_manifold(
    income: Exact, slope: Exact, rho: float, steady: float, box: tuple[float, float]
) -> tuple[Exact, Exact]:
    """c and v along the paths that reach one steady state; v is -inf where none starts.

    With u = -1 / c, the Euler equation is dc/dt = c (income' - rho) / 2. It is followed back in
    time from both sides of the steady state, until wealth turns or leaves the box.
    """
    step = 1e-5 * steady
    curvature = (slope(steady + step) - slope(steady - step)) / (2 * step)
    mpc = (rho + np.sqrt(rho**2 - 2 * income(steady) * curvature)) / 2

    def backward(_: float, y: Array) -> Array:
        return [y[1] - income(y[0]), y[1] * (rho - slope(y[0])) / 2]

    def stops(_: float, y: Array) -> float:
        return (y[1] - income(y[0])) * (y[0] - box[0] / 2) * (2 * box[1] - y[0])

    stops.terminal = True  # type: ignore[attr-defined]
    sides = []
    for gap in (-step, step):
        start = [steady + gap, income(steady) + mpc * gap]
        path = solve_ivp(
            backward,
            (0, 1e4),
            start,
            "DOP853",
            dense_output=True,
            events=stops,
            rtol=1e-12,
            atol=1e-14,
        )
        sides.append(path.sol(np.linspace(0, path.t[-1], 40_000, endpoint=False)))
    a, c = np.hstack([sides[0][:, ::-1], sides[1]])
    # The HJB equation gives v, and the first-order condition its slope.
    v = CubicHermiteSpline(a, (-1 / c + (income(a) - c) / c**2) / rho, c**-2, extrapolate=False)
    return lambda x: np.interp(x, a, c), lambda x: np.nan_to_num(v(x), nan=-np.inf)


def skiba(rng: Rng) -> Known:
    """Skiba (1978). A better technology has a fixed cost, so there are two steady states."""
    old, new, fixed = rng.uniform([0.39, 0.58, 1.9], [0.41, 0.62, 2.1])
    alpha, delta, rho, box = 0.3, 0.05, rng.uniform(0.047, 0.053), (0.01, 7.0)

    def output(a: Array) -> Array:
        return np.maximum(new * np.maximum(a - fixed, 0) ** alpha, old * a**alpha)

    def income(a: Array) -> Array:
        return output(a) - delta * a

    switch = fixed / (1 - (old / new) ** (1 / alpha))

    def slope(a: float) -> float:
        return alpha * output(a) / (a - fixed if a > switch else a) - delta

    model = Diffusion(
        states={"a": box},
        controls=CONSUME,
        define={"y": output},
        drift={"a": lambda a, y, c: y - delta * a - c},
        payoff=lambda c: -1 / c,
        discount=rho,
        boundaries={"a": LIMITS},
    )
    poor, rich = ((alpha * scale / (rho + delta)) ** (1 / (1 - alpha)) for scale in (old, new))
    (c, low), (_, high) = (
        _stable_manifold(income, slope, rho, x, box) for x in (poor, fixed + rich)
    )
    # c jumps where the two values cross. It is graded just below.
    a = np.linspace(poor, fixed + rich, 2000)
    below = float(a[np.argmax(high(a) > low(a))]) - 0.08
    point = AtPoint("c", {"a": below}, float(c(below)))
    return Known(model, lambda a: np.maximum(low(a), high(a)), points={"c_below_the_jump": point})


def bankruptcy(rng: Rng) -> Known:
    """Only households with the low income and some debt may default."""
    switching, premium, penalty = rng.uniform([0.2, 0.006, 0.05], [0.3, 0.009, 0.09])

    def default(a: Array, z: Array, r: Array) -> Array:
        return np.where((z < 1) & (a < 0), -20 / (0.9 + penalty * r * np.minimum(a, 0)), -1e3)

    model = Diffusion(
        states={"a": (-4, 4), "z": Regimes([0.75, 1.25], [[0, switching], [switching, 0]])},
        controls=CONSUME,
        define={"r": lambda a: 0.035 + premium * np.exp(-2.7 * (a + 3))},
        drift={"a": lambda a, z, r, c: z + r * a - c},
        payoff=lambda c: -1 / c,
        discount=0.05,
        exit_value=default,
        boundaries={"a": LIMITS},
    )
    return Known(model)


def merton_far_off(rng: Rng) -> Known:
    """With a high risk aversion, and a large premium."""
    model = around(rng, "merton")
    return merton_at(model.replace(gamma=rng.uniform(4, 8), mu=rng.uniform(0.07, 0.1)))


FAMILIES = [
    *alike(CLOSED_FORM, [fixed_cost, merton_far_off]),
    *alike(CLOSED_FORM, [rule_at_the_lower_peak], may_refuse=True),
    *alike(CLOSED_FORM, [portfolio, portfolio_with_wages, slack_bound], kind="transition"),
    *alike(ODE, [skiba]),
    *alike(FINER_SOLVE, [bankruptcy]),
]
