"""Families of transitions. Most reduce to formulas or to ordinary differential equations."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_bvp, solve_ivp

from ... import models
from ...models import Control, Diffusion, Transition
from ...models.arrays import Array
from ..known import CLOSED_FORM, FINER_SOLVE, ODE, Exact, Family, Known, Rng, alike

LINE: dict[str, Any] = {"states": {"x": (-np.inf, np.inf)}, "focus": {"x": (-1.0, 2.0)}}


def _integrated(change: Callable[..., Array], start: Array, first: float, last: float) -> Exact:
    """y(t), from y' = change(t, *y) and its value at the first date."""
    found = solve_ivp(
        lambda t, y: change(t, *y),
        (first, last),
        start,
        "DOP853",
        dense_output=True,
        rtol=1e-11,
        atol=1e-13,
        max_step=abs(last - first) / 400,
    )
    return lambda t: found.sol(np.ravel(t)).reshape(-1, *np.shape(t))


def _shape(rng: Rng, scale: float) -> Exact:
    """A path that is at most about one, and dies out: at once, after a hump, or in one jump."""
    length = scale * rng.uniform(0.5, 2)
    return [
        lambda t: np.exp(-t / length),
        lambda t: np.e * t / length * np.exp(-t / length),
        lambda t: np.where(t < length, 1.0, 0.0),
    ][rng.integers(3)]


def turnover(rng: Rng) -> Known:
    """Agents revert to a level that moves, die, and enter at a rate that moves too."""
    pull, sigma, rho, death, size = rng.uniform([0.2, 0.2, 0.03, 0.1, -0.5], [1, 0.5, 0.1, 0.4, 1])
    shape, T = _shape(rng, 2.0), 100.0
    agents = Diffusion(
        **LINE,
        parameters={"level": 0.5, "births": 1.0},
        drift={"x": lambda x, level: pull * (level - x)},
        volatility={"x": sigma},
        payoff=lambda x: 2 + x,
        discount=rho,
        death=death,
        entry=models.Point({"x": 0.0}, lambda births: births),
    )
    paths = {"level": lambda t: 0.5 + size * shape(t), "births": lambda t: 1 + size * shape(t)}
    level, births, rate = *paths.values(), rho + death
    first = [1 / death, pull * 0.5 / death / (pull + death)]
    sums = _integrated(
        lambda t, n, x: [births(t) - death * n, pull * level(t) * n - (pull + death) * x],
        first,
        0,
        T,
    )
    slope = 1 / (rate + pull)
    rest = _integrated(
        lambda t, a: [rate * a - 2 - pull * level(t) * slope],
        [(2 + pull * 0.5 * slope) / rate],
        T,
        0,
    )
    return Known(
        Transition(agents, T, paths),
        lambda t, x: rest(t)[0] + slope * x,
        series={"mass": lambda t: sums(t)[0], "mean_x": lambda t: sums(t)[1] / sums(t)[0]},
    )


def regimes(rng: Rng) -> Known:
    """The chance of losing a job rises for good, and x follows income."""
    pull, sigma, finding, old = rng.uniform([0.2, 0.1, 0.5, 0.1], [1, 0.3, 2, 0.3])
    new, T = old * rng.uniform(1.2, 3), 60.0
    agents = Diffusion(
        parameters={"losing": old},
        states=LINE["states"]
        | {"z": models.Regimes([0, 1], [[0, finding], [lambda losing: losing, 0]])},
        focus=LINE["focus"],
        drift={"x": lambda x, z: pull * (z - x)},
        volatility={"x": sigma},
        payoff=lambda x: x,
        discount=0.05,
    )
    first = [finding / (finding + old)] * 2
    means = _integrated(lambda t, z, x: [finding * (1 - z) - new * z, pull * (z - x)], first, 0, T)
    return Known(
        Transition(agents.replace(losing=new), T, start=agents),
        series={"mean_z": lambda t: means(t)[0], "mean_x": lambda t: means(t)[1]},
    )


def regulator(rng: Rng) -> Known:
    """A quadratic loss until a deadline, with a cost of control that moves."""
    sigma, rho, last, T, size = rng.uniform([0.1, 0.02, 0, 1, -0.5], [0.4, 0.2, 2, 5, 1])
    shape = _shape(rng, T / 3)
    agents = Diffusion(
        **LINE,
        parameters={"cost": 1.0},
        controls={"u": Control(rule=lambda v_x, cost: v_x / cost)},
        drift={"x": lambda u: u},
        volatility={"x": sigma},
        payoff=lambda x, u, cost: -(x**2 + cost * u**2) / 2,
        discount=rho,
    )

    def cost(t: Array) -> Array:
        return 1 + size * shape(t)

    loss = _integrated(
        lambda t, p, q: [rho * p - 1 + p**2 / cost(t), rho * q - sigma**2 * p], [last, 0], T, 0
    )
    return Known(
        Transition(agents, T, {"cost": cost}, terminal=lambda x: -last * x**2 / 2),
        lambda t, x: -(loss(t)[0] * x**2 + loss(t)[1]) / 2,
    )


def merton(rng: Rng) -> Known:
    """With a bequest."""
    gamma, rho, sigma, T, bequest = rng.uniform([2, 0.02, 0.15, 5, 1], [5, 0.08, 0.3, 30, 4])
    agents: Any = models.by_name("merton").replace(gamma=gamma, rho=rho, sigma=sigma)
    premium = (agents.mu - agents.r) ** 2 / (2 * gamma * sigma**2)
    rate = (rho - (1 - gamma) * (agents.r + premium)) / gamma

    def v(t: Array, a: Array) -> Array:
        annuity = 1 / rate + (bequest - 1 / rate) * np.exp(-rate * (T - t))
        return annuity**gamma * a ** (1 - gamma) / (1 - gamma)

    return Known(Transition(agents, T, terminal=lambda a: v(T, a)), v)


def market(rng: Rng) -> Known:
    """Firms invest in capacity x, whose mean lowers the price that it earns."""
    wear, sigma, rho, steep, size = rng.uniform(
        [0.1, 0.05, 0.03, 0.5, -0.3], [0.5, 0.15, 0.1, 3, 0.5]
    )
    length, T = rng.uniform(1, 4), 60.0
    firms = Diffusion(
        parameters={"p": 1.0, "demand": 1.0},
        states={"x": (-3.0, 6.0)},
        focus={"x": (0.0, 2.0)},
        controls={"u": Control(-20, 20, lambda v_x: v_x)},
        drift={"x": lambda x, u: u - wear * x},
        volatility={"x": sigma},
        payoff=lambda x, u, p: p * x - u**2 / 2,
        discount=rho,
    )
    clears = {"goods": lambda p, demand, mean_x: p - demand + steep * mean_x}
    industry = models.Equilibrium(firms, {"p": (0.001, 0.6)}, clears)
    steady = 1 / (steep + wear * (rho + wear))

    def demand(t: Array) -> Array:
        return 1 + size * np.exp(-t / length)

    dates = np.linspace(0, T, 2000)
    found = solve_bvp(
        lambda t, y: [y[1] - wear * y[0], (rho + wear) * y[1] - demand(t) + steep * y[0]],
        lambda first, last: np.array([first[0] - steady, last[1] - wear * steady]),
        dates,
        np.zeros((2, dates.size)),
        tol=1e-9,
        max_nodes=10**5,
    ).sol
    paths = {"mean_x": lambda t: found(t)[0], "p": lambda t: demand(t) - steep * found(t)[0]}
    return Known(Transition(industry, T, {"demand": demand}), series=paths)


def plane(rng: Rng, count: int = 2) -> Known:
    """States that revert, two of them with correlated shocks. The first one's level moves."""
    pulls, sigmas = rng.uniform(0.3, 1, count), rng.uniform(0.2, 0.4, count)
    link, size, shape, T = rng.uniform(-0.5, 0.5), rng.uniform(0.2, 0.5), _shape(rng, 2.0), 40.0
    names, reach = "xyz"[:count], 6 * sigmas / np.sqrt(2 * pulls)
    drifts: list[Exact] = [
        lambda x, level: pulls[0] * (level - x),
        lambda y: -pulls[1] * y,
        lambda z: -pulls[2] * z,
    ]
    agents = Diffusion(
        parameters={"level": 0.0},
        states={x: (-wide, wide + size) for x, wide in zip(names, reach, strict=True)},
        focus={x: (-wide / 3, wide / 3) for x, wide in zip(names, reach, strict=True)},
        drift=dict(zip(names, drifts, strict=False)),
        volatility=dict(zip(names, sigmas, strict=True)),
        correlation={("x", "y"): link} if count == 2 else {},
        payoff=lambda x, y: 1 + x + y,
        discount=0.1,
    )
    mean = _integrated(lambda t, x: [pulls[0] * (size * shape(t) - x)], [0], 0, T)
    slopes = 1 / (0.1 + pulls)
    rest = _integrated(
        lambda t, a: [0.1 * a - 1 - pulls[0] * size * shape(t) * slopes[0]], [10], T, 0
    )
    return Known(
        Transition(agents, T, {"level": lambda t: size * shape(t)}),
        lambda t, x, y, *others: rest(t)[0] + slopes[0] * x + slopes[1] * y,
        series={"mean_x": lambda t: mean(t)[0]},
    )


def space(rng: Rng) -> Known:
    return plane(rng, 3)


def _varied(rng: Rng, name: str, varied: Sequence[str], spread: float = 0.15) -> Any:
    model = models.by_name(name)
    return model.replace(
        **{x: getattr(model, x) * rng.uniform(1 - spread, 1 + spread) for x in varied}
    )


def _shocked(
    rng: Rng, model: Any, names: Sequence[str], size: float, shape: Exact
) -> dict[str, Exact]:
    name, size = rng.choice(names), rng.uniform(-size, size)
    usual = getattr(model, name)
    return {name: lambda t: usual * (1 + size * shape(t))}


def aiyagari(rng: Rng) -> Known:
    model = _varied(rng, "aiyagari", ["gamma", "rho", "z_high", "lambda_low", "alpha", "delta"])
    paths = _shocked(
        rng, model, ["A", "delta", "rho", "lambda_high", "z_low"], 0.2, _shape(rng, 5.0)
    )
    return Known(Transition(model, 400, paths))


def huggett(rng: Rng) -> Known:
    model = _varied(rng, "huggett", ["gamma", "rho", "z_high", "lambda_low", "a_min"])
    if rng.random() < 0.5:
        looser = model.replace(a_min=model.a_min * rng.uniform(1.05, 2))
        return Known(Transition(looser, 200, start=model))
    length = rng.uniform(1, 5)
    paths = _shocked(
        rng, model, ["rho", "lambda_high", "z_low"], 0.2, lambda t: np.exp(-t / length)
    )
    return Known(Transition(model, 200, paths))


def hopenhayn(rng: Rng) -> Known:
    model = _varied(rng, "hopenhayn", ["rho", "mu", "sigma", "c_f", "c_e"])
    if rng.random() < 0.3:
        return Known(
            Transition(model, 300, _shocked(rng, model, ["c_f", "mu"], 0.2, _shape(rng, 5.0)))
        )
    name = rng.choice(["c_f", "c_f", "c_e", "mu"])
    reform = model.replace(**{name: getattr(model, name) * rng.uniform(0.7, 1.6)})
    return Known(Transition(reform, 300, start=model))


def _suffixed(member: Callable[..., Known], known_by: str) -> Family:
    """For one whose name a stationary family has too."""
    name = member.__name__
    return Family(f"{name}_transition", member, known_by, "transition", stream=name)


FAMILIES = [
    *alike(ODE, [turnover, market], kind="transition"),
    *(_suffixed(member, ODE) for member in (regimes, regulator)),
    _suffixed(merton, CLOSED_FORM),
    *alike(ODE, [plane], kind="transition", states=2),
    *alike(ODE, [space], kind="transition", states=3),
    *(_suffixed(member, FINER_SOLVE) for member in (aiyagari, huggett, hopenhayn)),
]
