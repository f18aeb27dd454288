"""Transitions by the classical solver: against formulas, invariants and bad input."""

import numpy as np
import pytest

from macropinn import data, fd, models, suite
from macropinn.models import InputError, Transition
from macropinn.suite.answers.option_prices import black_scholes
from macropinn.suite.grading import errors_of

slow = pytest.mark.slow
HUGGETT, AIYAGARI, PUT = map(models.by_name, ["huggett", "aiyagari", "american_put"])


def reverting(low=-2.0, **more):
    return models.Diffusion(
        parameters={"level": 0.0, "sigma": models.Parameter(0.3, low=0), "low": low},
        states={"x": (lambda low: low, 2.5)},
        drift={"x": lambda x, level: level - x},
        volatility={"x": lambda sigma: sigma},
        payoff=lambda x: 3 + x,
        discount=0.1,
        **more,
    )


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *((x, 100) for x in ("european", "turnover", "regimes_transition", "market")),
        # Its price is below zero at first, for less than a step of the pilot.
        ("market", 1104),
        *(
            pytest.param(x, 100, marks=slow)
            for x in ("regulator_transition", "merton_transition", "plane")
        ),
        *(pytest.param(x, 101, marks=slow) for x in ("european", "turnover", "market")),
    ],
)
def test_stated_errors_cover_the_true_ones(family, seed):
    known = suite.draw(family, seed).known
    found = errors_of(fd.solve(known.model), known)
    assert found and all(x.true <= x.stated < 0.02 for x in found.values()), found


def test_the_american_put_meets_its_known_value_and_is_exercised_ever_later():
    put = fd.solve(PUT)
    assert float(put["v"].interp(t=0, s=36)) == pytest.approx(4.48667, rel=1e-5)
    boundary = put["exit_threshold"].dropna("t")
    assert boundary[0] == pytest.approx(32.915, abs=0.01) and 39.5 < boundary[-1] <= 40
    assert (np.diff(boundary) > -1e-3).all() and "g" not in put


def test_the_european_put_is_black_and_scholes():
    european = fd.solve(PUT.copy_with(model=PUT.model.copy_with(exit_value=None)))
    s = np.array([30.0, 36, 40, 44])
    known = black_scholes("put", s, 1, 40, 0.06, 0.2)
    assert european["v"].interp(t=0, s=s).values == pytest.approx(known, rel=1e-6)


def test_aiyagaris_shock_keeps_its_mass_clears_and_returns():
    path = fd.solve(models.by_name("aiyagari_shock"))
    about, wealth = data.summary(path), path["wealth"]
    assert not about["warnings"] and about["residuals"]["mass_balance"] < 1e-10
    assert abs(path["g"].integrate("a").sum("z") - 1).max() < 1e-10
    assert wealth.response_uncertainty < 5e-3 and 7 < wealth.idxmin() < 9
    assert float(wealth.min() / wealth[0] - 1) == pytest.approx(-0.01835, rel=5e-3)
    assert abs(wealth - path["k"] * path["labor"]).max() < 5e-3 * np.ptp(wealth.values)
    assert float(path["r"][-1]) == pytest.approx(0.0462438, abs=5e-6)


@pytest.mark.parametrize("name", ["huggett", pytest.param("hopenhayn", marks=slow)])
def test_without_a_shock_nothing_moves(name):
    path = fd.solve(Transition(model := models.by_name(name), 50))
    for price, steady in ((x, fd.scalars(model)[x]) for x in model.prices):
        assert np.ptp(path[price].values) < 1e-6 * steady
        assert float(path[price][0]) == pytest.approx(steady, 1e-6, path[price].uncertainty)
    # v is zero where firms exit, so its moves count against its largest value.
    assert abs(path["v"] - path["v"][-1]).max() < 1e-7 * abs(path["v"]).max()
    assert not data.summary(path)["warnings"]


@slow
def test_a_small_shocks_response_is_linear():
    shock, dates = models.by_name("aiyagari_shock"), np.linspace(0, 60, 61)
    paths = [fd.solve(shock.replace(fall=x))["wealth"].interp(t=dates) for x in (1e-3, -2e-3)]
    one, other = (x - x[0] for x in paths)
    assert abs(one + other / 2).max() < 5e-3 * abs(one).max()


@slow
@pytest.mark.filterwarnings("ignore:.*weak")
@pytest.mark.parametrize(
    ("name", "change", "horizon"), [("huggett", "a_min", 200), ("hopenhayn", "c_f", 300)]
)
def test_a_reform_ends_at_the_new_steady_state(name, change, horizon):
    old = models.by_name(name)
    new = old.replace(**{change: 1.3 * getattr(old, change)})
    path, before, after = (
        fd.solve(Transition(new, horizon, start=old)),
        *map(fd.scalars, (old, new)),
    )
    for price in new.prices:
        assert float(path[price][-1]) == pytest.approx(after[price], rel=1e-3)
    inherited = "wealth_squared" if name == "huggett" else "mass"
    assert float(path[inherited][0]) == pytest.approx(before[inherited], rel=1e-3)
    assert data.summary(path)["residuals"]["mass_balance"] < 1e-10


def test_a_short_horizon_is_a_warning():
    with pytest.warns(models.MacropinnWarning, match="horizon is too short.*mean_x"):
        fd.solve(Transition(reverting().replace(level=0.5), 2, start=reverting()))


def test_a_path_may_be_written_for_one_date_and_may_jump():
    path = fd.solve(Transition(reverting(), 20, {"level": lambda t: 0.4 if t < 2 else 0}))
    t = np.array([1.0, 2, 4])
    known = 0.4 * (1 - np.exp(-np.minimum(t, 2))) * np.exp(-np.maximum(t - 2, 0))
    assert path["mean_x"].interp(t=t).values == pytest.approx(known, abs=3e-4)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Transition(AIYAGARI, 9, {"detla": 0.1}), "Did you mean 'delta'"),
        (lambda: Transition(AIYAGARI, 9, {"r": 0.01}), "r is a price"),
        (lambda: Transition(reverting(), 9, {"sigma": lambda t: 0.3 - t / 10}), "range of sigma"),
        (lambda: Transition(reverting(), 9, {"level": lambda x: x}), "'x'"),
        (lambda: Transition(HUGGETT, 9, {"a_min": lambda t: -0.15 - t / 99}), "box cannot move"),
        (lambda: Transition(reverting(), -1), "horizon"),
        (lambda: Transition(reverting(), 9, start=HUGGETT), "start has the states a, z"),
        (lambda: Transition(models.by_name("cash"), 9), "not a System"),
        (lambda: Transition(HUGGETT, 9, terminal=lambda a, r: r * a), "price r"),
        (lambda: fd.solve(Transition(reverting(0.0), 9, start=reverting())), "starts outside"),
    ],
)
def test_bad_input_gets_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
