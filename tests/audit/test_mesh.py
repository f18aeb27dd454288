"""The audit on a mesh, with formulas as candidates. No network is trained here."""

import numpy as np
import pytest

from macropinn import audit, data, models
from macropinn.models import CannotJudge, Control, Diffusion, Slope
from macropinn.problem import lower

DISCOUNT, SIGMA = 0.1, 0.3


def formula(v, g=None, **more):
    """`v` gives the value and its two derivatives."""

    def at(x):
        return dict(zip(("v", "v_x", "v_xx"), v(x), strict=True)) | ({"g": g(x)} if g else {})

    return audit.Candidate(at, **more)


def line(level, slope):
    return lambda x: (level + slope * x, slope + 0 * x, 0 * x)


def normal(mean, deviation):
    return lambda x: np.exp(-(((x - mean) / deviation) ** 2) / 2) / deviation / np.sqrt(2 * np.pi)


def corrected(model, candidate, **prices):
    return data.scalars_of(audit.correction(lower(model).at(prices), candidate).corrected)


WAVE = Diffusion(
    states={"x": (0, 1)},
    volatility={"x": SIGMA},
    discount=DISCOUNT,
    payoff=lambda x: 1 + np.cos(np.pi * x),
)
HEIGHT = 1 / (DISCOUNT + (np.pi * SIGMA) ** 2 / 2)


def wave(x):
    cos, sin = np.cos(np.pi * x), np.sin(np.pi * x)
    return np.array([1 / DISCOUNT + HEIGHT * cos, -HEIGHT * np.pi * sin, -HEIGHT * np.pi**2 * cos])


ERRORS = {
    "smooth": lambda x: np.array([np.sin(9 * x), 9 * np.cos(9 * x), -81 * np.sin(9 * x)]),
    "a kink": lambda x: np.array([np.abs(x - 0.37), np.sign(x - 0.37), 0 * x]),
    "a jump": lambda x: np.array([x > 0.37, 0 * x, 0 * x]),
    "the slope at the ends": lambda x: np.array([x, 1 + 0 * x, 0 * x]),
}


@pytest.mark.parametrize("size", [1e-10, 1e-5, 1.0])
@pytest.mark.parametrize("kind", ERRORS)
def test_an_error_far_below_that_of_the_mesh_is_found(kind, size):
    x = (np.arange(100_000) + 0.5) / 100_000
    true = size * np.linalg.norm(ERRORS[kind](x)[0]) / np.linalg.norm(wave(x)[0])
    found = audit.audit_of(lower(WAVE), formula(lambda x: wave(x) + size * ERRORS[kind](x)))
    assert found.error == pytest.approx(true, rel=0.05, abs=0)
    assert found.interval[0] <= true <= found.interval[1] < 1.5 * true


def test_the_split_of_mass_between_two_wells_is_corrected():
    """The candidate is right in each well, and wrong only across a barrier of height e^-25."""
    wells = Diffusion(
        states={"x": (-2, 2)},
        drift={"x": lambda x: x - x**3},
        volatility={"x": np.sqrt(0.02)},
        discount=DISCOUNT,
        payoff=1.0,
    )

    def lopsided(x):
        return np.exp(-((x**2 - 1) ** 2) / 0.04) * (2 + np.tanh(20 * x))

    found = audit.correction(lower(wells), formula(line(1 / DISCOUNT, 0), lopsided))
    assert float(found.candidate["mean_x"]) == pytest.approx(0.5, abs=0.01)
    assert abs(float(found.corrected["mean_x"])) < 1e-3


def test_a_threshold_is_corrected_by_far_less_than_a_cell():
    """The perpetual put of strike one, exercised a millionth too early."""
    power = 2 * DISCOUNT / SIGMA**2
    best = power / (1 + power)
    put = Diffusion(
        states={"x": (0.1, np.inf)},
        focus={"x": (0.5, 2)},
        drift={"x": lambda x: DISCOUNT * x},
        volatility={"x": lambda x: SIGMA * x},
        discount=DISCOUNT,
        payoff=0.0,
        exit_value=lambda x: 1 - x,
    )
    early = best + 1e-6

    def at(x):
        v, exits = (1 - early) * (x / early) ** -power, x <= early
        held = v, -power * v / x, power * (power + 1) * v / x**2
        terms = np.where(exits, line(1, -1)(x), held)
        return dict(zip(("v", "v_x", "v_xx"), terms, strict=True)) | {"exits": exits}

    found = corrected(put, audit.Candidate(at, thresholds=[early]))
    assert found["exit_threshold"] == pytest.approx(best, abs=1e-7)


def test_a_price_and_its_moments_are_corrected():
    """The mean of x is p, so the market clears at p = 0.4."""
    agents = Diffusion(
        parameters={"p": 0.3},
        states={"x": (-2, 3)},
        drift={"x": lambda x, p: p - x},
        volatility={"x": SIGMA},
        discount=DISCOUNT,
        payoff=1.0,
    )
    market = models.Equilibrium(agents, {"p": (0, 1)}, {"x": lambda p, mean_x: p + mean_x - 0.8})
    candidate = formula(line(1 / DISCOUNT, 0), normal(0.4 + 3e-7, SIGMA / np.sqrt(2)))
    found = corrected(market, candidate, p=0.4 + 1e-7)
    assert [found["p"], found["mean_x"]] == pytest.approx([0.4, 0.4], abs=1e-9)


def test_the_cut_of_an_infinite_range_is_part_of_the_error():
    """With log utility and no income, v = log(x) / discount + a constant."""
    cake = Diffusion(
        states={"x": (0, np.inf)},
        focus={"x": (1, 2)},
        controls={"c": Control(low=0, rule=lambda v_x: 1 / v_x)},
        drift={"x": lambda x, c: 0.15 * x - c},
        discount=DISCOUNT,
        payoff=lambda c: np.log(c),
    )
    level = (np.log(DISCOUNT) + 0.15 / DISCOUNT - 1) / DISCOUNT

    def exact(x):
        return level + np.log(x) / DISCOUNT, 1 / (DISCOUNT * x), -1 / (DISCOUNT * x**2)

    assert audit.audit_of(lower(cake), formula(exact)).error < 1e-5


def test_a_solution_that_grows_too_fast_is_exposed_though_it_has_no_residual():
    flat = Diffusion(
        states={"x": (-np.inf, np.inf)},
        focus={"x": (-1, 1)},
        volatility={"x": 0.2},
        discount=0.02,
        payoff=1.0,
    )
    found = audit.audit_of(lower(flat), formula(lambda x: 1e-3 * np.exp(x) + [[50], [0], [0]]))
    assert found.residual < 1e-12
    assert found.error == pytest.approx(1e-3 * np.sqrt(np.sinh(2) / 2) / 50, rel=0.05)


def test_what_does_not_exist_comes_with_its_reason():
    pole = WAVE.copy_with(moments={"inverse": lambda x: 1 / x})
    found = audit.correction(lower(pole), formula(wave, np.ones_like))
    assert float(found.corrected["inverse"]) == np.inf and "diverges" in found.reasons["inverse"]
    split = WAVE.copy_with(volatility={"x": lambda x: x - 0.5}, boundaries={"x": (Slope(0),) * 2})
    found = audit.correction(lower(split), formula(wave, np.ones_like))
    assert "g" not in found.corrected and "no path crosses" in found.reasons["g"]


def test_an_infinite_value_gets_no_number():
    growing = Diffusion(
        states={"x": (1, np.inf)},
        focus={"x": (1, 2)},
        drift={"x": lambda x: 0.2 * x},
        volatility={"x": lambda x: 0.1 * x},
        discount=DISCOUNT,
        payoff=lambda x: x,
    )
    with pytest.raises(CannotJudge, match="may be infinite"):
        audit.audit_of(lower(growing), formula(line(0, -10)))
