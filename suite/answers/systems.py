"""Families of `System`s."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from ...models import Slope, System
from ...models.arrays import Array
from ..known import (
    CLOSED_FORM,
    MANUFACTURED,
    ODE,
    Exact,
    Family,
    Known,
    Rng,
    alike,
    around,
    between,
)
from ..signatures import taking
from . import diffusions


def _backward(
    slopes: Callable[..., Array], start: Array, values: Array, end: Array, **options: Any
) -> Any:
    return solve_ivp(
        slopes, (start, end), values, "DOP853", dense_output=True, rtol=1e-13, atol=1e-14, **options
    )


def _cash_firm(p: Mapping[str, float], w_bar: float) -> Exact:
    """p and its slope, shot down from a payout boundary at which the slope is one, and flat."""

    def rest(w: Array, value: Array, slope: Array) -> Array:
        i = (value / slope - w - 1) / p["theta"]
        saving = (p["r"] - p["lam"]) * w + p["mu"] - i - p["theta"] * i**2 / 2
        return (i - p["delta"]) * (value - w * slope) + saving * slope - p["r"] * value

    most = w_bar + 1 + p["theta"] * (p["r"] + p["delta"])
    top = brentq(lambda value: rest(w_bar, value, 1), 0, most, xtol=1e-15)
    return _backward(
        lambda w, y: [y[1], -2 * rest(w, *y) / p["sigma"] ** 2], w_bar, [top, 1], 0
    ).sol


def _first_root(gap: Callable[..., Array], step: float) -> float:
    at = step
    while gap(at + step) > 0:
        at += step
    return brentq(gap, at, at + step, xtol=1e-14)


def _cash_draw(rng: Rng, name: str, **more: float) -> Any:
    return around(rng, name, sigma=1.6, lam=2, theta=1.1, **more).replace(
        mu=rng.uniform(0.16, 0.179)
    )


def cash(rng: Rng) -> Known:
    model = _cash_draw(rng, "cash", gamma=2, phi=3)
    p = model.to_dict()

    def issue(w_bar: float) -> Array:
        firm = _cash_firm(p, w_bar)
        excess = firm(0)[1] - 1 - p["gamma"]
        m = brentq(lambda w: firm(w)[1] - 1 - p["gamma"], 0, w_bar, xtol=1e-15) if excess > 0 else 0
        return firm, m, firm(0)[0] - firm(m)[0] + p["phi"] + (1 + p["gamma"]) * m

    w_bar = _first_root(lambda x: issue(x)[2], 0.02)
    firm, m, _ = issue(w_bar)
    return Known(model, None, scalars={"w_bar": w_bar, "m": m}, fields={"p": lambda w: firm(w)[0]})


def cash_liquidation(rng: Rng) -> Known:
    model = _cash_draw(rng, "cash_liquidation").replace(l=rng.uniform(0.6, 0.95))
    p = model.to_dict()
    w_bar = _first_root(lambda x: _cash_firm(p, x)(0)[0] - p["l"], 0.02)
    firm = _cash_firm(p, w_bar)
    return Known(model, None, scalars={"w_bar": w_bar}, fields={"p": lambda w: firm(w)[0]})


def contract(rng: Rng) -> Known:
    model = around(rng, "contract", mu=1.3, sigma=1.8, r=1.2, gamma=1.2, lam=1.5, L=2)
    model = model.replace(R=rng.uniform(0, 5))
    mu, sigma, r, gamma, lam, low, floor = model.to_dict().values()

    def investors(w_bar: float) -> Array:
        def slopes(w: Array, y: Array) -> Array:
            return [y[1], 2 * (r * y[0] - mu - gamma * w * y[1]) / (lam * sigma) ** 2]

        return _backward(slopes, w_bar, [(mu - gamma * w_bar) / r, -1], floor).sol

    w_bar = floor + _first_root(lambda x: investors(floor + x)(floor)[0] - low, 1.0)
    value = investors(w_bar)
    return Known(model, None, scalars={"w_bar": w_bar}, fields={"b": lambda w: value(w)[0]})


def growth(rng: Rng) -> Known:
    """Ramsey's model, of first order. With risk aversion alpha, consumption is linear in k."""
    alpha, rho, delta = rng.uniform(0.25, 0.6), between(rng, 0.03, 0.08), between(rng, 0.03, 0.1)
    steady, spent = (alpha / (rho + delta)) ** (1 / (1 - alpha)), (rho + delta) / alpha - delta
    model = System(
        states={"k": (steady * between(rng, 0.01, 0.5), steady * between(rng, 1.5, 4))},
        unknowns={"v": lambda k: k ** (alpha * (1 - alpha)) / (1 - alpha) / rho},
        define={
            "c": lambda v_k: v_k ** (-1 / alpha),
            "saving": lambda k, c: k**alpha - delta * k - c,
        },
        equations={
            "v": lambda v, v_k, c, saving: rho * v - c ** (1 - alpha) / (1 - alpha) - saving * v_k
        },
        boundaries={"k": (str(rng.choice(["open", "reflect"])),) * 2},
        drift={"k": lambda saving: saving} if rng.random() < 0.7 else {},
    )
    return Known(model, lambda k: spent**-alpha * (k ** (1 - alpha) / (1 - alpha) + 1 / rho))


def far_end(rng: Rng) -> Known:
    """Recursive utility with risky income, on (0, 1000). A source makes the answer a known one."""
    gamma, psi, sigma = rng.uniform(2, 4), rng.uniform(0.3, 0.7), rng.uniform(0.08, 0.14)
    human, gap, reach = rng.uniform(20, 40), rng.uniform(5, 10), between(rng, 5, 30)
    r, rho, mu = 0.035, 0.04, 0.015
    spent = r + psi * (rho - r)

    def terms(w: Array, p: Array, p_w: Array, p_ww: Array) -> Array:
        own = (spent * p_w ** (1 - psi) - psi * rho) / (psi - 1) + mu - gamma * sigma**2 / 2
        saving = (r - mu + gamma * sigma**2) * w + 1
        return own * p + saving * p_w + (sigma * (w + 10)) ** 2 / 2 * (p_ww - gamma * p_w**2 / p)

    def exact(w: Array) -> Array:
        fading = gap * np.exp(-w / reach)
        return w + human - fading, 1 + fading / reach, -fading / reach**2

    model = System(
        states={"w": (0, 1000)},
        unknowns={"p": lambda w: w + 1 / r},
        equations={"p": lambda w, p, p_w, p_ww: terms(w, p, p_w, p_ww) - terms(w, *exact(w))},
        boundaries={"w": ({"p": lambda p: p - exact(0)[0]}, "open")},
    )
    return Known(model, None, fields={"p": lambda w: exact(w)[0]})


def coupled(rng: Rng) -> Known:
    """Two equations of first order with both conditions at one end, and an algebraic one."""
    k, length = between(rng, 0.5, 3), between(rng, 1, 4)
    model = System(
        states={"t": (0, length)},
        unknowns={"u": 0.0, "w": 1.0, "z": 1.0},
        equations={
            "u": lambda u_t, w: u_t - k * w,
            "w": lambda w_t, u: -w_t - k * u,
            "z": lambda z, u: np.log(z) - u,
        },
        boundaries={"t": ({"u": lambda u: u, "w": lambda w: w - 1}, "open")},
    )
    waves = {"u": lambda t: np.sin(k * t), "w": lambda t: np.cos(k * t)}
    return Known(model, None, fields=waves | {"z": lambda t: np.exp(np.sin(k * t))})


def ergodic(rng: Rng) -> Known:
    """Long-run average cost: the value is known only up to a constant, which a condition sets."""
    sigma, length = between(rng, 0.3, 1.5), between(rng, 0.5, 3)
    model = System(
        states={"x": (0, length)},
        unknowns={"h": 0.0},
        scalars={"cost": 0.0},
        equations={"h": lambda x, h_xx, cost: sigma**2 / 2 * h_xx + x**2 - cost},
        conditions={"level": lambda h: h(0.0)},
    )
    exact = {"h": lambda x: (length**2 * x**2 / 3 - x**4 / 6) / sigma**2}
    return Known(model, None, scalars={"cost": length**2 / 3}, fields=exact)


def two_boundaries(rng: Rng) -> Known:
    """A menu cost: between two free boundaries a gap is left alone, and then it is closed."""
    sigma, rho, menu = between(rng, 0.1, 0.4), between(rng, 0.03, 0.2), between(rng, 0.01, 0.2)
    k = (2 * rho) ** 0.5 / sigma

    def loss(x: Array, edge: Array) -> Array:
        return (
            x**2 / rho
            + sigma**2 / rho**2
            - 2 * edge * np.cosh(k * x) / (rho * k * np.sinh(k * edge))
        )

    edge = brentq(lambda x: loss(x, x) - loss(0, x) - menu, 1e-3, 5, xtol=1e-15)
    model = System(
        states={"x": (lambda low: low, lambda high: high)},
        unknowns={"v": 1.0},
        scalars={"low": -0.4, "high": 0.3},
        equations={"v": lambda x, v, v_xx: x**2 + sigma**2 / 2 * v_xx - rho * v},
        conditions={
            "below": lambda v, low: v(low) - v(0) - menu,
            "above": lambda v, high: v(high) - v(0) - menu,
        },
    )
    return Known(model, partial(loss, edge=edge), scalars={"low": -edge, "high": edge})


def restated(family: Family, rng: Rng) -> Known:
    """A diffusion, with its equation written out."""
    known = family.member(rng)
    model, states = known.model, list(known.model.states)

    def of(role: str) -> Exact:
        return taking(states, lambda **at: model.call(role, {x: at[x] for x in states}))

    def equation(**at: Array) -> Array:
        gain = of("payoff")(**at) - model.discount_rate * at["v"]
        for x in states:
            gain = gain + of(f"drift['{x}']")(**at) * at[f"v_{x}"]
            gain = gain + of(f"volatility['{x}']")(**at) ** 2 / 2 * at[f"v_{x}{x}"]
        return (
            gain if model.exit_value is None else np.maximum(gain, of("exit_value")(**at) - at["v"])
        )

    def end(x: str, side: int) -> Any:
        given, name = model.end(x, side), f"v_{x}" if isinstance(model.end(x, side), Slope) else "v"
        if given == Slope(0.0):
            return "reflect"
        return {
            "v": taking([name, *states], lambda **at: at[name] - of(model.end_role(x, side))(**at))
        }

    has_density = bool(known.g_c) and model.entry is None
    system = System(
        states=model.box,
        unknowns={"v": 1.0},
        equations={
            "v": taking(["v", *states, *(f"v_{x * n}" for x in states for n in (1, 2))], equation)
        },
        boundaries={x: (end(x, 0), end(x, 1)) for x in states},
        drift={x: of(f"drift['{x}']") for x in states},
        volatility={x: of(f"volatility['{x}']") for x in states},
        moments={"value": lambda v: v} if has_density else {},
    )
    means = {k: x for k, x in known.scalars.items() if k.startswith("mean_") and has_density}
    return Known(system, known.v, known.g_c if has_density else None, means)


RESTATED = (
    *("wells", "pareto", "power_utility", "payoff_jump", "narrow_payoff", "square_root", "jacobi"),
    *("american_put", "two_states"),
)
FAMILIES = [
    *alike(ODE, [cash, cash_liquidation, contract], kind="system"),
    *alike(CLOSED_FORM, [growth, coupled, ergodic, two_boundaries], kind="system"),
    *alike(MANUFACTURED, [far_end], kind="system"),
    *(
        Family(f"{x.name}_restated", partial(restated, x), x.known_by, "system", x.states)
        for x in diffusions.FAMILIES
        if x.name in RESTATED
    ),
]
