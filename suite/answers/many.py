"""Families that can be drawn with any number of states."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_continuous_are
from scipy.special import expit

from ...gallery import orchard as gallery
from ...models import Control, Diffusion, Regimes, Slope, Value, Vector
from ...models.arrays import Array
from ..known import CLOSED_FORM, MANUFACTURED, QUADRATURE, Exact, Known, Rng, alike, between

LINE = (-np.inf, np.inf)


def on_rows(function: Callable[..., Array]) -> Exact:
    """A function of an array with a row for each point, as one of each state in turn."""

    def of_states(*states: Array) -> Array:
        points = np.stack(np.broadcast_arrays(*states), -1)
        return function(points.reshape(-1, len(states))).reshape(points.shape[:-1])

    return of_states


def orchard_value(model: Any) -> Exact:
    """Martin's price ratio. 1 / sum D is the integral of exp(-u sum D), whose mean factors."""
    p, trees = model.to_dict(), len(model.continuous)
    sigma = np.linspace(p["sigma_first"], p["sigma_last"], trees)
    drift = np.linspace(p["mu_first"], p["mu_last"], trees) - sigma**2 / 2
    roots, sizes = np.polynomial.legendre.leggauss(44)
    horizon = 22 / p["rho"]
    times = horizon * ((roots + 1) / 2) ** 2
    discounted = sizes * horizon * (roots + 1) / 2 * np.exp(-p["rho"] * times)
    shocks = np.linspace(-8, 8, 401)
    chances = np.exp(-(shocks**2) / 2) / np.exp(-(shocks**2) / 2).sum()
    log_u = np.arange(-45, 22, 0.4)
    # The means are smooth in a tree's own y, so a few Chebyshev nodes give them on the focus.
    nodes = np.cos(np.pi * (np.arange(12) + 0.5) / 12)
    to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, 11))

    def series(tree: int) -> Array:
        moved = nodes[:, None, None] / 2 + log_u + drift[tree] * times[:, None]
        means = np.zeros(moved.shape)
        for shock, chance in zip(shocks, chances, strict=True):
            scaled = np.exp(moved + sigma[tree] * np.sqrt(times)[:, None] * shock)
            means += chance * np.exp(-scaled) * (scaled if tree == 0 else 1)
        return to_series @ means.reshape(12, -1)

    tables, weights = list(map(series, range(trees))), discounted.repeat(log_u.size) * 0.4

    def value(y: Array) -> Array:
        found = []
        for part in np.array_split(y, len(y) // 500 + 1):
            product = np.ones((len(part), weights.size))
            for x, table in zip(part.T, tables, strict=True):
                product *= np.polynomial.chebyshev.chebvander(2 * x, 11) @ table
            found.append(product @ weights)
        return np.concatenate(found)

    return value


def orchard(rng: Rng, count: int) -> Known:
    model = gallery.orchard(count)
    model = model.replace(**{k: x * between(rng, 0.7, 1.4) for k, x in model.to_dict().items()})
    return Known(model, on_rows(orchard_value(model)))


def _factors(rng: Rng, count: int) -> tuple[Array, Array, float]:
    """Rates of reversion, and volatilities, for states of about unit size."""
    pull = rng.uniform(0.1, 0.6, count)
    return pull, np.sqrt(2 * pull) * rng.uniform(0.3, 0.7, count), rng.uniform(0.04, 0.1)


def squares(rng: Rng, count: int) -> Known:
    """Mean-reverting states, with a cost in each one's square and in that of their sum."""
    (pull, sigma, rho), own = _factors(rng, count), rng.uniform(0.5, 1.5, count)
    matrix = (np.diag(own) + 1) / count / (rho + pull + pull[:, None])
    model = Diffusion(
        states={"y": Vector(count, LINE)},
        focus={"y": (-1, 1)},
        drift={"y": lambda y: -pull * y},
        volatility={"y": sigma},
        discount=rho,
        payoff=lambda y: -((own * y**2).sum(axis=-1) + y.sum(axis=-1) ** 2) / count,
    )
    level = sigma**2 @ matrix.diagonal() / rho
    return Known(model, on_rows(lambda y: -level - ((y @ matrix) * y).sum(-1)))


def regulator(rng: Rng, count: int) -> Known:
    """One control pushes on all the states, whose sum is costly."""
    (pull, sigma, rho), push = _factors(rng, count), rng.uniform(0.5, 1.5, count) / count**0.5
    cost = (0.3 * np.eye(count) + 1) / count
    matrix = solve_continuous_are(-np.diag(pull + rho / 2), push[:, None], cost, np.eye(1))
    rule = (lambda v_y: v_y @ push / 2) if rng.random() < 0.7 else None
    model = Diffusion(
        states={"y": Vector(count, LINE)},
        focus={"y": (-1, 1)},
        controls={"u": Control(rule=rule)},
        drift={"y": lambda y, u: push * u[..., None] - pull * y},
        volatility={"y": sigma},
        discount=rho,
        payoff=lambda y, u: -(0.3 * (y**2).sum(axis=-1) + y.sum(axis=-1) ** 2) / count - u**2,
    )
    level = sigma**2 @ matrix.diagonal() / rho
    v = on_rows(lambda y: -level - ((y @ matrix) * y).sum(-1))
    return Known(model, v, fields={"u": on_rows(lambda y: -y @ matrix @ push)})


def waves(rng: Rng, count: int) -> Known:
    """Reflected states on a box, with a payoff that is a sum of products of their own waves."""
    sigma: Array = rng.uniform(0.05, 0.2, count)
    rho = rng.uniform(0.04, 0.1)
    fading, mix = (np.pi * sigma) ** 2 / 2, rng.uniform(0.5, 1, count) / count**0.5

    def sums(y: Array, rates: Array) -> Array:
        own = np.cos(np.pi * y)
        pair = own[..., 0] * own[..., -1] / 2
        return 2 / rates[0] + (own * mix / rates[1]).sum(axis=-1) + pair / rates[2]

    model = Diffusion(
        states={"y": Vector(count, (0, 1))},
        volatility={"y": sigma},
        discount=rho,
        payoff=lambda y: sums(y, (1, 1, 1)),
        boundaries={"y": (Slope(0), Slope(0))},
    )
    rates = rho, rho + fading, rho + fading[0] + fading[-1]
    return Known(model, on_rows(lambda y: sums(y, rates)))


def basket(rng: Rng, count: int) -> Known:
    """A power of the geometric mean of prices, of which the first two are correlated."""
    mu, sigma = rng.uniform(-0.01, 0.03, count), rng.uniform(0.1, 0.3, count)
    power, shared = rng.uniform(0.3, 1) / count, rng.uniform(-0.6, 0.6) * (count > 1)
    variance = sigma @ sigma + 2 * shared * sigma[:2].prod()
    rate = rng.uniform(0.03, 0.06)
    model = Diffusion(
        states={"s": Vector(count, (0, np.inf))},
        focus={"s": (0.5, 2)},
        drift={"s": lambda s: mu * s},
        volatility={"s": lambda s: sigma * s},
        correlation={("s_1", "s_2"): shared} if count > 1 else {},
        discount=max(rate + power * (mu - sigma**2 / 2).sum() + power**2 * variance / 2, 0.03),
        payoff=lambda s: (s**power).prod(axis=-1),
    )
    rate = model.discount - power * (mu - sigma**2 / 2).sum() - power**2 * variance / 2
    return Known(model, on_rows(lambda s: (s**power).prod(-1) / rate))


def corridor(rng: Rng, count: int) -> Known:
    """The first state stops at both ends, where v is given; the others are unbounded."""
    sigma: Array = rng.uniform(0.1, 0.3, count)
    rho = rng.uniform(0.04, 0.1)
    mix = rng.uniform(-1, 1, count - 1) / count**0.5
    fading = rho + (mix * sigma[1:]) @ (mix * sigma[1:]) / 2 + (2 * sigma[0]) ** 2 / 2

    def v(x: Array, y: Array) -> Array:
        return 2 + np.sin(2 * x) * np.cos(y @ mix)

    model = Diffusion(
        states={"x": (0, 1), "y": Vector(count - 1, LINE)},
        focus={"y": (-1, 1)},
        volatility={"x": sigma[0], "y": sigma[1:]},
        discount=rho,
        payoff=lambda x, y: 2 * rho + fading * (v(x, y) - 2),
        boundaries={"x": (Value(2.0), Value(v))},
    )
    return Known(model, on_rows(lambda z: v(z[..., 0], z[..., 1:])))


def ridges(rng: Rng, count: int) -> Known:
    """A control with bounds, under a v that no polynomial gives. The payoff is made to fit it."""
    (pull, sigma, rho), push = _factors(rng, count), rng.uniform(0.5, 1.5, count) / count**0.5
    mix = rng.standard_normal((count, 3)) / count**0.5

    def v(y: Array) -> Array:
        return -np.logaddexp(y @ mix, 0).sum(axis=-1)

    def choice(y: Array) -> Array:
        return (-expit(y @ mix) @ (push @ mix)).clip(-1, 1)

    def flow(y: Array) -> Array:
        share = expit(y @ mix)
        moves = (share * ((pull * y) @ mix) - share * (1 - share) * (sigma**2 @ mix**2) / 2).sum(-1)
        return rho * v(y) - moves + choice(y) * (share @ (push @ mix)) + choice(y) ** 2 / 2

    model = Diffusion(
        states={"y": Vector(count, LINE)},
        focus={"y": (-1, 1)},
        controls={"u": Control(low=-1, high=1, rule=lambda v_y: v_y @ push)},
        drift={"y": lambda y, u: push * u[..., None] - pull * y},
        volatility={"y": sigma},
        discount=rho,
        payoff=lambda y, u: flow(y) - u**2 / 2,
    )
    return Known(model, on_rows(v), fields={"u": on_rows(choice)})


def saver(rng: Rng, count: int) -> Known:
    """Log utility and a risky asset. The safe rate moves with mean-reverting factors."""
    (pull, sigma, rho), load = (
        _factors(rng, count - 1),
        rng.uniform(0, 0.03, count - 1) / count**0.5,
    )
    premium, risk = rng.uniform(0.02, 0.05), rng.uniform(0.15, 0.25)
    model = Diffusion(
        states={"w": (0, np.inf), "y": Vector(count - 1, LINE)},
        focus={"w": (0.5, 2), "y": (-1, 1)},
        controls={
            "c": Control(low=0, rule=lambda v_w: 1 / v_w),
            "share": Control(0, 3, rule=lambda w, v_w, v_ww: -premium * v_w / (risk**2 * w * v_ww)),
        },
        drift={
            "w": lambda w, y, c, share: (0.02 + y @ load + share * premium) * w - c,
            "y": lambda y: -pull * y,
        },
        volatility={"w": lambda w, share: share * risk * w, "y": sigma},
        discount=rho,
        payoff=lambda c: np.log(c),
    )
    level = np.log(rho) + (0.02 + premium**2 / risk**2 / 2 - rho) / rho
    v = on_rows(lambda z: (level + np.log(z[:, 0]) + z[:, 1:] @ (load / (rho + pull))) / rho)
    return Known(model, v, fields={"c": on_rows(lambda z: rho * z[:, 0])})


def basket_put(rng: Rng, count: int) -> Known:
    """The perpetual right to sell the geometric mean of some prices for one."""
    sigma, rate = rng.uniform(0.15, 0.3, count) * count**0.25, rng.uniform(0.03, 0.06)
    pace, variance = (rate / 4 - sigma**2 / 2).mean(), sigma @ sigma / count**2
    power = (-pace - np.sqrt(pace**2 + 2 * rate * variance)) / variance
    edge = power / (power - 1)

    def mean(s: Array) -> Array:
        return np.exp(np.log(s).mean(axis=-1))

    model = Diffusion(
        states={"s": Vector(count, (0, np.inf))},
        focus={"s": (0.4, 1.4)},
        drift={"s": lambda s: rate / 4 * s},
        volatility={"s": lambda s: sigma * s},
        discount=rate,
        payoff=0.0,
        exit_value=lambda s: 1 - mean(s),
    )
    return Known(
        model,
        on_rows(
            lambda s: np.where(mean(s) < edge, 1 - mean(s), (1 - edge) * (mean(s) / edge) ** power)
        ),
    )


def seasons(rng: Rng, count: int) -> Known:
    """Two regimes, each with its own level of a payoff that is a wave in the states' sum."""
    sigma: Array = rng.uniform(0.1, 0.3, count)
    rho = rng.uniform(0.04, 0.1)
    rates, mix = rng.uniform(0.1, 0.5, 2), rng.uniform(0.5, 1.5, count) / count**0.5
    generator = np.array([[-rates[0], rates[0]], [rates[1], -rates[1]]])
    model = Diffusion(
        states={"y": Vector(count, LINE), "z": Regimes([1, 2], generator.clip(0).tolist())},
        focus={"y": (-1, 1)},
        volatility={"y": sigma},
        discount=rho,
        payoff=lambda y, z: 1 + z * np.cos(y @ mix),
    )
    sizes = np.linalg.solve((rho + sigma**2 @ mix**2 / 2) * np.eye(2) - generator, [1, 2])
    v = on_rows(lambda x: 1 / rho + np.interp(x[:, -1], [1, 2], sizes) * np.cos(x[:, :-1] @ mix))
    return Known(model, v)


# Both methods take three states. Ten are beyond any grid.
FAMILIES = [
    *alike(CLOSED_FORM, [saver, waves, basket, basket_put, seasons], states=3, any_states=True),
    *alike(MANUFACTURED, [corridor], states=3, any_states=True),
    *alike(QUADRATURE, [orchard], states=10, any_states=True),
    *alike(CLOSED_FORM, [squares, regulator], states=10, any_states=True),
    *alike(MANUFACTURED, [ridges], states=10, any_states=True),
]
