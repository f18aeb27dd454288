"""Diffusions on a box, with at most exit and entry. Each function draws one member."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import betainc, gammainc

from ... import models
from ...models.arrays import Array
from ..known import CLOSED_FORM, MANUFACTURED, QUADRATURE, Exact, Known, Rng, alike, between
from .brownian import WALLS, Walk
from .integrals import stationary


def _geometric(rng: Rng, decades: float, tail: float | None = None) -> Walk:
    sigma, low = rng.uniform(0.1, 0.4), between(rng, 0.01, 10)
    mu = (1 - tail) * sigma**2 / 2 if tail else rng.uniform(-0.03, 0.03)
    return Walk(mu, sigma, low, low * 10**decades, rng.uniform(0.04, 0.1), True)


def _arithmetic(rng: Rng) -> Walk:
    low, span = rng.uniform(0, 2), between(rng, 0.5, 20)
    mu, sigma = span * rng.uniform(-0.02, 0.02), span * between(rng, 0.04, 0.4)
    return Walk(mu, sigma, low, low + span, rng.uniform(0.03, 0.1), False)


def _narrow(rng: Rng, low: float, high: float, widest: float = 0.3) -> tuple[Exact, Array]:
    """A band or a bell of area one in the range, and edges for integrating it."""
    width = (high - low) * between(rng, 1e-4, widest)
    first = rng.uniform(low, high - width)
    if rng.random() < 0.6:
        last = first + width
        return lambda x: np.where((x > first) & (x < last), 1 / width, 0.0), [first, last]
    spread = width / 2.5066
    edges = first + spread * np.linspace(-9, 9, 181)
    return lambda x: np.exp(-(((x - first) / spread) ** 2) / 2) / width, edges


def with_chosen_value(rng: Rng, drift: Exact, sigma: Any, box: tuple[float, float]) -> Known:
    """The payoff is whatever makes a wave the value. `sigma` is a number or a function."""
    discount, wave = rng.uniform(0.03, 0.1), np.pi * rng.integers(1, 3) / (box[1] - box[0])

    def v(x: Array) -> Array:
        return 2 + np.cos(wave * (x - box[0]))

    def payoff(x: Array) -> Array:
        slope, bend = -wave * np.sin(wave * (x - box[0])), wave**2 * (2 - v(x))
        variance = (sigma(x) if callable(sigma) else sigma) ** 2
        return discount * v(x) - drift(x) * slope - variance / 2 * bend

    model = models.Diffusion(
        states={"x": box},
        drift={"x": drift},
        volatility={"x": sigma},
        discount=discount,
        payoff=payoff,
        boundaries={"x": WALLS},
    )
    return Known(model, v)


def _with_density(known: Known, log_density: Exact) -> Known:
    low, high = known.model.box["x"]
    edges = np.linspace(low, high, 2001)
    return Known(known.model, known.v, *stationary(log_density, edges))


def wells(rng: Rng) -> Known:
    """Two stable points, with a barrier of e^5 to e^80 between."""
    left, gap, barrier = rng.uniform(1, 3), rng.uniform(1, 3), between(rng, 5, 80)
    middle = left + gap * (0.5 + rng.uniform(-0.5, 0.5) * min(1 / barrier, 0.1))
    drift = -rng.uniform(0.1, 1) * np.polynomial.Polynomial.fromroots([left, middle, left + gap])
    potential = drift.integ()
    sigma = np.sqrt(2 * (potential(left) - potential(middle)) / barrier)
    box = left - gap * rng.uniform(0.3, 0.6), left + gap * rng.uniform(1.3, 1.6)
    return _with_density(
        with_chosen_value(rng, lambda x: drift(x), sigma, box),
        lambda x: 2 * potential(x) / sigma**2,
    )


def ornstein_uhlenbeck(rng: Rng) -> Known:
    mean, spread, pull = rng.uniform(0.5, 2), between(rng, 0.05, 1), between(rng, 0.05, 2)
    box = mean - spread * between(rng, 1, 12), mean + spread * between(rng, 1, 12)
    known = with_chosen_value(rng, lambda x: pull * (mean - x), spread * np.sqrt(2 * pull), box)
    return _with_density(known, lambda x: -(((x - mean) / spread) ** 2) / 2)


def pareto(rng: Rng, decades: tuple[float, float] = (2, 6)) -> Known:
    power = rng.uniform(0.2, 1)
    walk = _geometric(rng, rng.uniform(*decades), tail=rng.uniform(1.05, 4))
    return walk.reflected(lambda x: x**power)


def power_utility(rng: Rng) -> Known:
    """v spans up to twenty orders of magnitude."""
    walk, power = _geometric(rng, rng.uniform(2, 5)), 1 - rng.choice([0.5, 1.5, 2, 3, 5])
    growth = power * walk.mu + power * (power - 1) * walk.sigma**2 / 2
    walk.discount += max(growth, 0)
    rate = walk.discount - growth
    slope = models.Slope(lambda x: x ** (power - 1) / rate)
    model = walk.model((slope, slope), payoff=lambda x: x**power / power)
    return Known(
        model, lambda x: x**power / (power * rate), *stationary(walk.log_speed, walk.edges())
    )


def payoff_jump(rng: Rng) -> Known:
    walk = _arithmetic(rng)
    at, rise = walk.box[0] + np.ptp(walk.box) * rng.uniform(0.1, 0.9), rng.uniform(-2, 2)
    return walk.reflected(lambda x: np.where(x > at, 0.3 + rise, 0.3), [at])


def narrow_payoff(rng: Rng) -> Known:
    walk = _arithmetic(rng)
    return walk.reflected(*_narrow(rng, *walk.box))


def _firms(walk: Walk, entry: Callable[..., Array], edges: Array) -> Known:
    model = walk.model(("absorb", WALLS[1]), payoff=1.0, entry=entry)
    v = walk.green(np.ones_like, walk.edges(), walk.discount, (True, False))
    return Known(model, v, *walk.entrants(entry, edges))


def narrow_entry(rng: Rng) -> Known:
    walk = _geometric(rng, rng.uniform(1, 3.5), tail=rng.uniform(0.8, 3))
    return _firms(walk, *_narrow(rng, 1.2 * walk.box[0], 6 * walk.box[0], widest=0.03))


def uniform_entry(rng: Rng) -> Known:
    walk = _geometric(rng, rng.uniform(1, 2.5), tail=rng.uniform(0.8, 3))
    first = walk.box[0] * rng.uniform(1.2, 4)
    last = first * rng.uniform(1.1, 2.4)
    return _firms(walk, lambda x: 1.0 * (x > first) * (x < last), [first, last])


def square_root(rng: Rng, shapes: tuple[float, float] = (0.1, 3)) -> Known:
    """Cox-Ingersoll-Ross. With a shape below one, the density is infinite at zero."""
    mean, pull, shape = between(rng, 0.02, 2), between(rng, 0.1, 2), between(rng, *shapes)
    scale, discount = mean / shape, rng.uniform(0.03, 0.1)
    high = scale * (shape + rng.uniform(3, 20))
    model = models.Diffusion(
        states={"x": (0, high)},
        drift={"x": lambda x: pull * (mean - x)},
        volatility={"x": lambda x: (2 * pull * scale * x) ** 0.5},
        discount=discount,
        payoff=lambda x: x**2,
        boundaries={"x": ("reflect", models.Slope(lambda x: 2 * square * x + linear))},
    )
    square = 1 / (discount + 2 * pull)
    linear = 2 * pull * (mean + scale) * square / (discount + pull)
    inside = gammainc(shape, high / scale)
    return Known(
        model,
        lambda x: square * x**2 + linear * (x + pull * mean / discount),
        lambda x: gammainc(shape, x / scale) / inside,
        {"mean_x": mean * gammainc(shape + 1, high / scale) / inside},
    )


def jacobi(rng: Rng) -> Known:
    """A share with a beta distribution, which may be infinite at both ends."""
    a, b, sigma = between(rng, 0.3, 3), between(rng, 0.3, 3), rng.uniform(0.2, 1)
    low, span, discount = rng.choice([0, 1]), rng.choice([1, 2.5]), rng.uniform(0.03, 0.1)
    pull, mean = (a + b) * sigma**2 / 2, low + span * a / (a + b)
    model = models.Diffusion(
        states={"x": (float(low), float(low + span))},
        drift={"x": lambda x: pull * (mean - x)},
        volatility={"x": lambda x: sigma * np.sqrt((x - low) * (low + span - x))},
        discount=discount,
        payoff=lambda x: x,
    )
    return Known(
        model,
        lambda x: (x + pull * mean / discount) / (discount + pull),
        lambda x: betainc(a, b, ((x - low) / span).clip(0, 1)),
        {"mean_x": mean},
    )


def _asset(rng: Rng, threshold: Callable[..., Array]) -> tuple[Any, ...]:
    """A price that grows more slowly than the discount, and its two powers."""
    discount = rng.uniform(0.04, 0.1)
    walk = Walk(rng.uniform(-0.02, 0.7 * discount), rng.uniform(0.1, 0.45), 0, 1, discount, True)
    at = threshold(*walk.powers())
    low = rng.choice([0, np.min(at) / between(rng, 1.3, 50)])
    walk.box = float(low), float(np.max(at) * between(rng, 2, 100))
    return walk, at, *walk.powers()


def american_put(rng: Rng) -> Known:
    strike = between(rng, 0.5, 100)
    walk, at, falling, _ = _asset(rng, lambda falling, _: strike * falling / (falling - 1))
    walk.box = walk.box[0], max(walk.box[1], 1.5 * strike)

    def v(x: Array) -> Array:
        return np.where(x > at, (strike - at) * (np.maximum(x, at) / at) ** falling, strike - x)

    ends = "reflect", models.Value(float(v(walk.box[1])))
    model = walk.model(ends, payoff=0.0, exit_value=lambda x: np.maximum(strike - x, 0))
    return Known(model, v, scalars={"exit_threshold": at})


def straddle(rng: Rng) -> Known:
    strike = between(rng, 0.5, 100)

    def mix(at: Array, sign: Array, powers: Array) -> Array:
        """The weights of the two powers that paste onto the exit value."""
        return np.linalg.solve([at**powers, powers * at**powers], sign * np.array([at - 1, at]))

    def thresholds(*powers: Array) -> Array:
        def lower(ratio: Array, one: Array, other: Array) -> Array:
            return other * (1 + ratio**-one) / ((other - 1) * (1 + ratio ** (1 - one)))

        ratio = brentq(lambda r: lower(r, *powers) - lower(r, *powers[::-1]), 1, 1e4, xtol=1e-14)
        return strike * lower(ratio, *powers) * np.array([1, ratio])

    walk, (first, last), *powers = _asset(rng, thresholds)
    weights = strike * mix(first / strike, -1, np.array(powers))

    def v(x: Array) -> Array:
        waiting = (x.clip(first, last)[..., None] / strike) ** powers @ weights
        return np.where((x > first) & (x < last), waiting, np.abs(x - strike))

    model = walk.model(("reflect", "absorb"), payoff=0.0, exit_value=lambda x: abs(x - strike))
    return Known(model, v, scalars={"exit_threshold_1": first, "exit_threshold_2": last})


def investment(rng: Rng) -> Known:
    """McDonald and Siegel (1986), with or without the kink at the cost."""
    cost, least = between(rng, 0.5, 100), rng.choice([0, -np.inf])
    walk, at, _, rising = _asset(rng, lambda _, rising: cost * rising / (rising - 1))

    def v(x: Array) -> Array:
        return np.where(x < at, (at - cost) * (x / at) ** rising, x - cost)

    ends = models.Value(float(v(walk.box[0]))), "absorb"
    model = walk.model(ends, payoff=0.0, exit_value=lambda x: np.maximum(x - cost, least))
    return Known(model, v, scalars={"exit_threshold": at})


def exit_jump(rng: Rng) -> Known:
    """A prize for exit above a line, or within a band that may be narrow."""
    walk = _arithmetic(rng)
    (low, high), rates, prize = walk.box, walk.powers(), rng.uniform(0.5, 5)
    first = low + (high - low) * rng.uniform(0.2, 0.6)
    last = rng.choice([np.inf, first + (high - low) * between(rng, 1e-3, 0.3)])

    def waiting(x: Array, wall: Array) -> Array:
        return np.exp(np.multiply.outer(x - wall, rates)) @ (rates[::-1] * [1, -1])

    def v(x: Array) -> Array:
        above = waiting(x, high) / waiting(min(last, high), high)
        return prize * np.select(
            [x < first, x > last], [waiting(x, low) / waiting(first, low), above], 1
        )

    model = walk.model(payoff=0.0, exit_value=lambda x: prize * (x > first) * (x < last))
    places = {"exit_threshold_1": first, "exit_threshold_2": last}
    return Known(model, v, scalars=places if last < high else {"exit_threshold": first})


def leland(rng: Rng) -> Known:
    """Leland (1994), with entrants, who leave at the default threshold."""
    debt = between(rng, 0.3, 30)
    walk, at, falling, _ = _asset(rng, lambda falling, _: debt * falling / (falling - 1))
    payout, high = walk.discount - walk.mu, walk.box[1]

    def option(x: Array) -> Array:
        return (debt - at) * (np.maximum(x, at) / at) ** falling

    def entry(x: Array) -> Array:
        return 1.0 * (x > first) * (x < 1.2 * first)

    first = at * rng.uniform(1.1, 1.6)
    model = walk.model(
        ("reflect", models.Slope(float(1 + falling * option(high) / high))),
        payoff=lambda x: payout * x - walk.discount * debt,
        exit_value=0.0,
        entry=entry,
    )
    alive = Walk(walk.mu, walk.sigma, at, high, walk.discount, True)
    g_c, scalars = alive.entrants(entry, [first, 1.2 * first])
    return Known(
        model,
        lambda x: np.where(x > at, x - debt + option(x), 0.0),
        lambda x: g_c(np.maximum(x, at)),
        scalars | {"exit_threshold": at},
    )


def product(one: Any, other: Any) -> Known:
    """Two independent states, whose payoffs add."""

    def second(role: str) -> Exact:
        return lambda y: other.model.call(role, {"x": y})

    ends: Any = tuple(
        end if end == "reflect" else models.Slope(second(other.model.end_role("x", side)))
        for side, end in enumerate(other.model.declared_end("x", k) for k in (0, 1))
    )
    # The second state's clock is set so that both share one discount.
    pace = one.model.discount / other.model.discount
    model = models.Diffusion(
        states={"x": one.model.states["x"], "y": other.model.states["x"]},
        drift={"x": one.model.drift["x"], "y": lambda y: pace * second("drift['x']")(y)},
        volatility={
            "x": one.model.volatility["x"],
            "y": lambda y: pace**0.5 * second("volatility['x']")(y),
        },
        discount=one.model.discount,
        payoff=lambda x, y: one.model.call("payoff", {"x": x}) + pace * second("payoff")(y),
        boundaries={"x": one.model.boundaries["x"], "y": ends},
    )
    return Known(
        model,
        lambda x, y: one.v(x) + other.v(y),
        lambda x, y: one.g_c(x) * other.g_c(y),
        {"mean_x": one.scalars["mean_x"], "mean_y": other.scalars["mean_x"]},
    )


def two_states(rng: Rng) -> Known:
    """A product of two mild members."""
    parts = [ornstein_uhlenbeck, lambda rng: pareto(rng, (0.5, 1.5))]
    return product(*(parts[k](rng) for k in rng.integers(2, size=2)))


def two_hard_states(rng: Rng) -> Known:
    """A product of a hard member and any other."""
    parts = [wells, pareto, payoff_jump, narrow_payoff, square_root, ornstein_uhlenbeck]
    return product(parts[rng.integers(5)](rng), parts[rng.integers(6)](rng))


FAMILIES = [
    *alike(MANUFACTURED, [wells, ornstein_uhlenbeck]),
    *alike(QUADRATURE, [pareto, payoff_jump, narrow_payoff, narrow_entry, uniform_entry]),
    *alike(CLOSED_FORM, [power_utility, exit_jump, square_root, jacobi]),
    *alike(CLOSED_FORM, [american_put, straddle, investment, leland]),
    *alike(
        "two independent states, each with a known answer", [two_states, two_hard_states], states=2
    ),
]
