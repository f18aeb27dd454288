"""Families of declared models with known answers. Each function draws one member from a seed.

The answers share no code with the solvers: they are closed forms, or integrals of closed forms.
"""

from dataclasses import dataclass, field

import numpy as np
from common import drawing
from scipy.optimize import brentq
from scipy.special import betainc, gammainc

from macropinn import models
from macropinn.data.datasets import without_vectors
from macropinn.data.mesh import domain

WALLS = (models.Slope(0.0), models.Slope(0.0))


@dataclass
class Known:
    model: models.Model
    v: object
    g_c: object = None
    scalars: dict = field(default_factory=dict)
    fields: dict = field(default_factory=dict)


def _graded_on(solution, outline):
    """The points on which fields are graded, and a function that reads a field there."""
    if outline.is_scattered:
        table = without_vectors(solution)
        return [table[x].to_numpy() for x in outline.states], lambda name: table[name].to_numpy()
    count, box = {1: 10_000, 2: 400, 3: 30}[len(outline.continuous)], domain(solution)
    box |= {name: outline.box[name] for name in outline.wholes}
    mesh = {name: np.linspace(*ends, count) for name, ends in box.items()}
    mesh |= {name: np.array(values) for name, values in outline.regimes.items()}
    return np.ix_(*mesh.values()), lambda name: solution[name].interp(mesh).to_numpy()


def errors_of(solution, known):
    """The relative error of each known quantity; a field's is in L2, on even points."""
    (points, read), found = _graded_on(solution, known.model.outline), {}
    for name, exact in {"v": known.v, "g_c": known.g_c, **known.fields}.items():
        if exact:
            truth = exact(*points) + 0 * sum(points)
            ours = read(name) if name in solution else np.inf
            found[name] = float(np.linalg.norm(ours - truth) / np.linalg.norm(truth))
    for name, truth in known.scalars.items():
        found[name] = abs(float(solution.get(name, np.inf)) / truth - 1)
    return found


def between(rng, low, high):
    """Evenly in logs."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def integral(f, edges):
    """The integral of f from the first edge to any point; f is smooth between the edges."""
    unit, weights = np.polynomial.legendre.leggauss(6)

    def pieces(starts, ends):
        half = (ends - starts)[..., None] / 2
        return (f(starts[..., None] + half * (1 + unit)) * half * weights).sum(axis=-1)

    totals = np.append(0, np.cumsum(pieces(edges[:-1], edges[1:])))
    rising = 1 if edges[-1] > edges[0] else -1

    def up_to(x):
        k = (np.searchsorted(rising * edges, rising * x) - 1).clip(0, edges.size - 2)
        return totals[k] + pieces(edges[k], np.asarray(x, float))

    return up_to


def distribution(density, edges):
    """g_c and the scalars of a density."""
    total, first = integral(density, edges), integral(lambda x: x * density(x), edges)
    mass = float(total(edges[-1]))
    return lambda x: total(x) / mass, {"mass": mass, "mean_x": float(first(edges[-1])) / mass}


def _invariant(log_density, edges):
    peak = log_density(edges).max()
    g_c, scalars = distribution(lambda x: np.exp(log_density(x) - peak), edges)
    return g_c, scalars | {"mass": 1.0}


class _Walk:
    """Brownian motion with drift, in x or in log x."""

    def __init__(self, mu, sigma, low, high, discount, geometric):
        self.mu, self.sigma, self.box, self.discount = mu, sigma, (low, high), discount
        self.geometric, self.pace = geometric, mu - geometric * sigma**2 / 2
        self.y = np.log if geometric else lambda x: x

    def model(self, ends=WALLS, **more):
        return models.Diffusion(
            states={"x": self.box},
            drift={"x": lambda x: self.mu * x**self.geometric},
            volatility={"x": lambda x: self.sigma * x**self.geometric},
            discount=self.discount,
            boundaries={"x": ends},
            **more,
        )

    def powers(self, discount=None):
        """The rates in y of the falling and the rising solution."""
        discount = self.discount if discount is None else discount
        root = np.sqrt(self.pace**2 + 2 * discount * self.sigma**2)
        return (-self.pace + np.array([-root, root])) / self.sigma**2

    def edges(self, *more):
        space = np.geomspace if self.geometric else np.linspace
        return np.unique(np.concatenate([space(*self.box, 2001), *more]).clip(*self.box))

    def log_speed(self, x):
        return (2 * self.pace / self.sigma**2 - self.geometric) * (self.y(x) - self.y(self.box[0]))

    def green(self, f, edges, discount, absorbs):
        """The solution of discount u - A u = f, with each end absorbing or reflecting."""
        rates = self.powers(discount)
        mixes = [np.array([-1, 1]) if each else rates[::-1] * [1, -1] for each in absorbs]

        def basic(side, x, order=0):
            shift = np.multiply.outer(self.y(x) - self.y(self.box[side]), rates)
            return np.exp(shift) @ (mixes[side] * rates**order)

        low = self.box[0]
        wronskian = basic(0, low, 1) * basic(1, low) - basic(0, low) * basic(1, low, 1)
        scale = 2 / (self.sigma**2 * wronskian * low**self.geometric)
        below = integral(lambda x: basic(0, x) * f(x) * np.exp(self.log_speed(x)), edges)
        above = integral(lambda x: basic(1, x) * f(x) * np.exp(self.log_speed(x)), edges[::-1])
        return lambda x: scale * (basic(1, x) * below(x) - basic(0, x) * above(x))

    def reflected(self, payoff, *more):
        edges = self.edges(*more)
        v = self.green(payoff, edges, self.discount, (False, False))
        return Known(self.model(payoff=payoff), v, *_invariant(self.log_speed, edges))

    def entrants(self, entry, *more):
        """g_c and the scalars when the lower end absorbs."""
        edges = self.edges(*more)
        u = self.green(lambda x: entry(x) / np.exp(self.log_speed(x)), edges, 0.0, (True, False))
        return distribution(lambda x: u(x) * np.exp(self.log_speed(x)), edges)


def _geometric(rng, decades, tail=None):
    sigma, low = rng.uniform(0.1, 0.4), between(rng, 0.01, 10)
    mu = (1 - tail) * sigma**2 / 2 if tail else rng.uniform(-0.03, 0.03)
    return _Walk(mu, sigma, low, low * 10**decades, rng.uniform(0.04, 0.1), True)


def _arithmetic(rng):
    low, span = rng.uniform(0, 2), between(rng, 0.5, 20)
    mu, sigma = span * rng.uniform(-0.02, 0.02), span * between(rng, 0.04, 0.4)
    return _Walk(mu, sigma, low, low + span, rng.uniform(0.03, 0.1), False)


def _narrow(rng, low, high, widest=0.3):
    """A band or a bell of area one in the range, and edges for integrating it."""
    width = (high - low) * between(rng, 1e-4, widest)
    first = rng.uniform(low, high - width)
    if rng.random() < 0.6:
        last = first + width
        return lambda x: np.where((x > first) & (x < last), 1 / width, 0.0), [first, last]
    spread = width / 2.5066
    edges = first + spread * np.linspace(-9, 9, 181)
    return lambda x: np.exp(-(((x - first) / spread) ** 2) / 2) / width, edges


def _with_chosen_value(rng, drift, sigma, box, log_density):
    """The payoff is whatever makes a wave the value."""
    discount, wave = rng.uniform(0.03, 0.1), np.pi * rng.integers(1, 3) / (box[1] - box[0])

    def v(x):
        return 2 + np.cos(wave * (x - box[0]))

    def payoff(x):
        slope, bend = -wave * np.sin(wave * (x - box[0])), wave**2 * (2 - v(x))
        return discount * v(x) - drift(x) * slope - sigma**2 / 2 * bend

    model = models.Diffusion(
        states={"x": box},
        drift={"x": drift},
        volatility={"x": sigma},
        discount=discount,
        payoff=payoff,
        boundaries={"x": WALLS},
    )
    return Known(model, v, *_invariant(log_density, np.linspace(*box, 2001)))


def wells(rng):
    """Two stable points, with a barrier of e^5 to e^80 between."""
    left, gap, barrier = rng.uniform(1, 3), rng.uniform(1, 3), between(rng, 5, 80)
    middle = left + gap * (0.5 + rng.uniform(-0.5, 0.5) * min(1 / barrier, 0.1))
    drift = -rng.uniform(0.1, 1) * np.polynomial.Polynomial.fromroots([left, middle, left + gap])
    potential = drift.integ()
    sigma = np.sqrt(2 * (potential(left) - potential(middle)) / barrier)
    box = left - gap * rng.uniform(0.3, 0.6), left + gap * rng.uniform(1.3, 1.6)
    return _with_chosen_value(
        rng, lambda x: drift(x), sigma, box, lambda x: 2 * potential(x) / sigma**2
    )


def ornstein_uhlenbeck(rng):
    mean, spread, pull = rng.uniform(0.5, 2), between(rng, 0.05, 1), between(rng, 0.05, 2)
    box = mean - spread * between(rng, 1, 12), mean + spread * between(rng, 1, 12)
    return _with_chosen_value(
        rng,
        lambda x: pull * (mean - x),
        spread * np.sqrt(2 * pull),
        box,
        lambda x: -(((x - mean) / spread) ** 2) / 2,
    )


def pareto(rng, decades=(2, 6)):
    power = rng.uniform(0.2, 1)
    walk = _geometric(rng, rng.uniform(*decades), tail=rng.uniform(1.05, 4))
    return walk.reflected(lambda x: x**power)


def power_utility(rng):
    """v spans up to twenty orders of magnitude."""
    walk, power = _geometric(rng, rng.uniform(2, 5)), 1 - rng.choice([0.5, 1.5, 2, 3, 5])
    growth = power * walk.mu + power * (power - 1) * walk.sigma**2 / 2
    walk.discount += max(growth, 0)
    rate = walk.discount - growth
    slope = models.Slope(lambda x: x ** (power - 1) / rate)
    model = walk.model((slope, slope), payoff=lambda x: x**power / power)
    return Known(
        model, lambda x: x**power / (power * rate), *_invariant(walk.log_speed, walk.edges())
    )


def payoff_jump(rng):
    walk = _arithmetic(rng)
    at, rise = walk.box[0] + np.ptp(walk.box) * rng.uniform(0.1, 0.9), rng.uniform(-2, 2)
    return walk.reflected(lambda x: np.where(x > at, 0.3 + rise, 0.3), [at])


def narrow_payoff(rng):
    walk = _arithmetic(rng)
    return walk.reflected(*_narrow(rng, *walk.box))


def _firms(walk, entry, edges):
    model = walk.model(("absorb", WALLS[1]), payoff=1.0, entry=entry)
    v = walk.green(np.ones_like, walk.edges(), walk.discount, (True, False))
    return Known(model, v, *walk.entrants(entry, edges))


def narrow_entry(rng):
    walk = _geometric(rng, rng.uniform(1, 3.5), tail=rng.uniform(0.8, 3))
    return _firms(walk, *_narrow(rng, 1.2 * walk.box[0], 6 * walk.box[0], widest=0.03))


def uniform_entry(rng):
    walk = _geometric(rng, rng.uniform(1, 2.5), tail=rng.uniform(0.8, 3))
    first = walk.box[0] * rng.uniform(1.2, 4)
    last = first * rng.uniform(1.1, 2.4)
    return _firms(walk, lambda x: 1.0 * (x > first) * (x < last), [first, last])


def square_root(rng, shapes=(0.1, 3)):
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


def jacobi(rng):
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


def _asset(rng, threshold):
    """A price that grows more slowly than the discount, and its two powers."""
    discount = rng.uniform(0.04, 0.1)
    walk = _Walk(rng.uniform(-0.02, 0.7 * discount), rng.uniform(0.1, 0.45), 0, 1, discount, True)
    at = threshold(*walk.powers())
    low = rng.choice([0, np.min(at) / between(rng, 1.3, 50)])
    walk.box = float(low), float(np.max(at) * between(rng, 2, 100))
    return walk, at, *walk.powers()


def american_put(rng):
    strike = between(rng, 0.5, 100)
    walk, at, falling, _ = _asset(rng, lambda falling, _: strike * falling / (falling - 1))
    walk.box = walk.box[0], max(walk.box[1], 1.5 * strike)

    def v(x):
        return np.where(x > at, (strike - at) * (np.maximum(x, at) / at) ** falling, strike - x)

    ends = "reflect", models.Value(float(v(walk.box[1])))
    model = walk.model(ends, payoff=0.0, exit_value=lambda x: np.maximum(strike - x, 0))
    return Known(model, v, scalars={"exit_threshold": at})


def straddle(rng):
    strike = between(rng, 0.5, 100)

    def mix(at, sign, powers):
        """The weights of the two powers that paste onto the exit value."""
        return np.linalg.solve([at**powers, powers * at**powers], sign * np.array([at - 1, at]))

    def thresholds(*powers):
        def lower(ratio, one, other):
            return other * (1 + ratio**-one) / ((other - 1) * (1 + ratio ** (1 - one)))

        ratio = brentq(lambda r: lower(r, *powers) - lower(r, *powers[::-1]), 1, 1e4, xtol=1e-14)
        return strike * lower(ratio, *powers) * np.array([1, ratio])

    walk, (first, last), *powers = _asset(rng, thresholds)
    weights = strike * mix(first / strike, -1, np.array(powers))

    def v(x):
        waiting = (x.clip(first, last)[..., None] / strike) ** powers @ weights
        return np.where((x > first) & (x < last), waiting, np.abs(x - strike))

    model = walk.model(("reflect", "absorb"), payoff=0.0, exit_value=lambda x: abs(x - strike))
    return Known(model, v, scalars={"exit_threshold_1": first, "exit_threshold_2": last})


def investment(rng):
    """McDonald and Siegel (1986), with or without the kink at the cost."""
    cost, least = between(rng, 0.5, 100), rng.choice([0, -np.inf])
    walk, at, _, rising = _asset(rng, lambda _, rising: cost * rising / (rising - 1))

    def v(x):
        return np.where(x < at, (at - cost) * (x / at) ** rising, x - cost)

    ends = models.Value(float(v(walk.box[0]))), "absorb"
    model = walk.model(ends, payoff=0.0, exit_value=lambda x: np.maximum(x - cost, least))
    return Known(model, v, scalars={"exit_threshold": at})


def exit_jump(rng):
    """A prize for exit above a line, or within a band that may be narrow."""
    walk = _arithmetic(rng)
    (low, high), rates, prize = walk.box, walk.powers(), rng.uniform(0.5, 5)
    first = low + (high - low) * rng.uniform(0.2, 0.6)
    last = rng.choice([np.inf, first + (high - low) * between(rng, 1e-3, 0.3)])

    def waiting(x, wall):
        return np.exp(np.multiply.outer(x - wall, rates)) @ (rates[::-1] * [1, -1])

    def v(x):
        above = waiting(x, high) / waiting(min(last, high), high)
        return prize * np.select(
            [x < first, x > last], [waiting(x, low) / waiting(first, low), above], 1
        )

    model = walk.model(payoff=0.0, exit_value=lambda x: prize * (x > first) * (x < last))
    places = {"exit_threshold_1": first, "exit_threshold_2": last}
    return Known(model, v, scalars=places if last < high else {"exit_threshold": first})


def leland(rng):
    """Leland (1994), with entrants, who leave at the default threshold."""
    debt = between(rng, 0.3, 30)
    walk, at, falling, _ = _asset(rng, lambda falling, _: debt * falling / (falling - 1))
    payout, high = walk.discount - walk.mu, walk.box[1]

    def option(x):
        return (debt - at) * (np.maximum(x, at) / at) ** falling

    def entry(x):
        return 1.0 * (x > first) * (x < 1.2 * first)

    first = at * rng.uniform(1.1, 1.6)
    model = walk.model(
        ("reflect", models.Slope(float(1 + falling * option(high) / high))),
        payoff=lambda x: payout * x - walk.discount * debt,
        exit_value=0.0,
        entry=entry,
    )
    alive = _Walk(walk.mu, walk.sigma, at, high, walk.discount, True)
    g_c, scalars = alive.entrants(entry, [first, 1.2 * first])
    return Known(
        model,
        lambda x: np.where(x > at, x - debt + option(x), 0.0),
        lambda x: g_c(np.maximum(x, at)),
        scalars | {"exit_threshold": at},
    )


def _product(one, other):
    """Two independent states, whose payoffs add."""

    def second(role):
        return lambda y: other.model.call(role, {"x": y})

    ends = tuple(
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


def two_states(rng):
    """A product of two mild members."""
    parts = [ornstein_uhlenbeck, lambda rng: pareto(rng, (0.5, 1.5))]
    return _product(*(parts[k](rng) for k in rng.integers(2, size=2)))


def two_hard_states(rng):
    """A product of a hard member and any other."""
    parts = [wells, pareto, payoff_jump, narrow_payoff, square_root, ornstein_uhlenbeck]
    return _product(parts[rng.integers(5)](rng), parts[rng.integers(6)](rng))


FAMILIES = {
    family.__name__: family
    for family in (
        *(wells, pareto, power_utility, payoff_jump, narrow_payoff, narrow_entry, uniform_entry),
        *(exit_jump, square_root, jacobi, american_put, straddle, investment, leland),
        *(ornstein_uhlenbeck, two_states, two_hard_states),
    )
}


draw = drawing(FAMILIES)
