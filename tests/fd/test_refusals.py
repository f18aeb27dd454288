"""A refusal names the true cause, and a sound model gets none."""

import os
import signal
import threading

import numpy as np
import pytest

from macropinn import fd, pinn, suite
from macropinn.fd.core.elimination import Elimination
from macropinn.fd.core.kernels import interruptible
from macropinn.models import (
    Control,
    Diffusion,
    Equilibrium,
    InputError,
    MacropinnWarning,
    NoEquilibrium,
    Regimes,
    Slope,
    Transition,
)
from macropinn.suite.grading import errors_of


def plain(**changes):
    parts = {
        "parameters": {"p": 0.5, "q": 0.0},
        "states": {"x": (0, 1)},
        "drift": {"x": lambda x, p, q: p + q - x},
        "volatility": {"x": 0.2},
        "payoff": 1.0,
        "discount": 0.05,
        "boundaries": {"x": (Slope(0),) * 2},
    }
    return Diffusion(**parts | changes)


def market(*conditions):
    prices = dict(list({"p": (0, 1), "q": (-0.2, 0.2)}.items())[: len(conditions)])
    return Equilibrium(plain(), prices, dict(zip("ab", conditions, strict=False)))


@pytest.mark.parametrize(("below", "above"), [(0.01, 0.01), (0.03, 1e-4), (0.3, 0.3)])
@pytest.mark.parametrize("more", [(), (lambda p, q: q - p / 10,)], ids=["one price", "two"])
def test_a_condition_that_jumps_over_zero_is_no_equilibrium(below, above, more):
    model = market(lambda mean_x: mean_x - 0.437 + np.where(mean_x > 0.437, above, -below), *more)
    with pytest.raises(NoEquilibrium, match="" if more else "by a jump"):
        fd.solve(model)


def test_a_steep_condition_is_no_jump():
    model = market(lambda mean_x: mean_x - 0.437 + 0.01 * np.tanh(1e5 * (mean_x - 0.437)))
    assert fd.solve(model)["mean_x"] == pytest.approx(0.437, abs=1e-7)


@pytest.mark.parametrize(
    "conditions",
    [
        [lambda mean_x: np.maximum(mean_x - 0.44, 0) + np.minimum(mean_x - 0.42, 0)],
        [lambda mass: mass - 1],
        [lambda mean_x: mean_x - 0.43, lambda mean_x: 2 * (0.43 - mean_x)],
    ],
    ids=["an interval", "all prices", "a repeated condition"],
)
def test_an_interval_of_roots_is_several(conditions):
    with pytest.warns(MacropinnWarning, match="several equilibria.* whole interval"):
        solution = fd.solve(market(*conditions))
    assert solution["mean_x"] == pytest.approx(0.43, abs=0.01 if len(conditions) > 1 else 0.1)


@pytest.mark.parametrize("rate", [0.0, -0.02, -2.0])
def test_any_discount_will_do_with_a_last_date(rate):
    agents = plain(discount=rate)
    solution = fd.solve(Transition(agents, 3, terminal=0.0), tolerance=1e-2)
    right = np.expm1(-3 * rate) / -rate if rate else 3
    assert solution["v"].values[0] == pytest.approx(right, rel=1e-2 if rate < -1 else 1e-5)
    assert solution["mean_x"].values == pytest.approx(0.5, abs=1e-6)
    for solve, model in (
        (fd.solve, agents),
        (pinn.solve, agents),
        (fd.solve, Transition(agents, 3)),
    ):
        with pytest.raises(InputError, match="discount = .* is out of range.* last date"):
            solve(model)


def test_a_path_may_take_the_discount_to_zero():
    model = Transition(plain(discount=lambda q: q + 0.05), 2, {"q": -0.05}, terminal=0.0)
    assert fd.solve(model)["v"].values[0] == pytest.approx(2)


@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
@pytest.mark.parametrize("family", ["negative_rate", "calm_put", "put_plus_a_constant"])
def test_options_at_the_edge(family):
    known = suite.draw(family, 11).known
    assert all(x.true < 1e-4 for x in errors_of(fd.solve(known.model), known).values())


@pytest.mark.parametrize(
    "rates",
    [
        [[0.9, 0.1], [0.2, 0.8]],
        [[0.9, 0.2], [0.1, 0.8]],
        [[lambda p: p, lambda p: 1 - p], [0.333, 0.666]],
    ],
)
def test_probabilities_are_no_rates(rates):
    with pytest.raises(InputError, match="look like probabilities"):
        plain(states={"x": (0, 1), "z": Regimes([1, 2], rates)})


def test_rates_of_one_are_rates():
    model = plain(states={"x": (0, 1), "z": Regimes([1, 2], [[0, 1], [1, 0]])})
    assert fd.scalars(model)["mean_z"] == pytest.approx(1.5)


@pytest.fixture
def heeding_ctrl_c():
    """A job that a shell starts in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("heeding_ctrl_c")
def test_ctrl_c_inside_a_kernel_is_an_interrupt():
    grid = fd.Grid.uniform([(0, 1)] * 2, [300, 300])
    chain, stops = fd.Generator.build(grid, [0.0] * 2, [1.0] * 2), np.zeros(grid.shape, bool)
    Elimination(chain, 1.0, stops)
    # Nearly all of the time goes to kernels, so some of these fall inside one.
    for delay in (0.05, 0.11, 0.17, 0.23):
        threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt), interruptible():
            for _ in range(200):
                Elimination(chain, 1.0, stops)


@pytest.mark.parametrize("constant", [-30.0, -3.0, 0.0, 30.0])
def test_a_constant_in_v_does_not_make_it_infinite(constant):
    """Merton's saver, whose first policy is worth minus infinity at the `Slope` ends."""
    gamma, rho, r, premium, sigma = 4.0, 0.035, 0.02, 0.025, 0.17
    end = Slope(lambda a, v: (1 - gamma) * (v - constant) / a)
    model = Diffusion(
        states={"a": (0.5, 20)},
        controls={"c": Control(low=0), "share": Control()},
        drift={"a": lambda a, c, share: (r + premium * share) * a - c},
        volatility={"a": lambda a, share: sigma * share * a},
        payoff=lambda c: c ** (1 - gamma) / (1 - gamma) + rho * constant,
        discount=rho,
        boundaries={"a": (end, end)},
    )
    solution = fd.solve(model)
    propensity = (rho - (1 - gamma) * (r + premium**2 / (2 * gamma * sigma**2))) / gamma
    assert solution.c.values == pytest.approx(propensity * solution.a.values, rel=1e-4)
