"""The global maximum over controls, and the ends at which none is taken."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from macropinn import fd, models, suite
from macropinn.models import Control, Diffusion, InputError, Slope
from macropinn.suite.grading import errors_of


def rewarded(payoff, **controls):
    """v is the best payoff, over the discount of one."""
    parts = {"volatility": {"x": 0.2}, "discount": 1.0, "boundaries": {"x": (Slope(0),) * 2}}
    return Diffusion(states={"x": (0, 1)}, controls=controls, payoff=payoff, **parts)


def best(model):
    return fd.solve(model, grid=65)["v"].values


def far_peak(u):
    return 30 * np.exp(-20 * (u - 5) ** 2) - u * u


@pytest.mark.parametrize("cost", [0.3, 0.499, 0.501])
@pytest.mark.parametrize("bounds", [(), (-1, 2.3)])
@pytest.mark.parametrize(
    "acts",
    [lambda u: u != 0, lambda u: np.abs(u) > 0, lambda u: np.array([x != 0 for x in u])],
    ids=["not_equal", "abs", "untraced"],
)
def test_a_fixed_cost(cost, bounds, acts):
    model = rewarded(lambda u: 1 + u - u * u / 2 - cost * acts(u), u=Control(*bounds))
    assert best(model) == pytest.approx(1 + max(0.5 - cost, 0), rel=1e-9)


def test_one_control_rests_while_another_acts():
    def payoff(u, w):
        return u - u * u / 2 - 0.6 * (u != 0) + w - w * w / 2 - 0.2 * (w != 0)

    assert best(rewarded(payoff, u=Control(), w=Control())) == pytest.approx(0.3, rel=1e-9)


@pytest.mark.parametrize("bounds", [(), (-10, 10), (-1000, 1000)])
def test_a_narrow_peak_far_off(bounds):
    top = minimize_scalar(lambda u: -far_peak(u), bounds=(4.7, 5.1), options={"xatol": 1e-12})
    assert best(rewarded(far_peak, u=Control(*bounds))) == pytest.approx(-top.fun, rel=1e-9)
    with pytest.raises(InputError, match="gives u = 0, and 4.99.* does better"):
        best(rewarded(far_peak, u=Control(*bounds, rule=0.0)))


def test_a_peak_beyond_a_level_stretch():
    model = rewarded(lambda u: 1 + np.maximum(1 - (u - 9) ** 2, 0), u=Control())
    assert best(model) == pytest.approx(2, rel=1e-9)


def test_a_fixed_cost_of_investment():
    """At the steady state the firm invests the root of the fixed cost, for a part of the time."""
    model = Diffusion(
        states={"k": (0.2, 6)},
        controls={"i": Control(0, 3)},
        drift={"k": lambda k, i: i - 0.1 * k},
        payoff=lambda k, i: np.sqrt(k) - i - i * i - 0.2 * (i != 0),
        discount=0.08,
        boundaries={"k": ("constrain", "constrain")},
    )
    price = 1 + 2 * np.sqrt(0.2)
    steady = (2 * price * 0.18) ** -2
    found = fd.solve(model, grid=513)["v"].interp(k=steady)
    assert float(found) == pytest.approx((np.sqrt(steady) - price * 0.1 * steady) / 0.08, rel=1e-5)


def test_a_rule_is_not_held_to_a_pole_beyond_a_missing_bound():
    huggett = models.by_name("huggett")
    unbounded = {"c": Control(rule=lambda v_a: v_a**-0.5)}
    agents = huggett.diffusion.copy_with(controls=unbounded, payoff=lambda c: -1 / c)
    found = fd.scalars(huggett.copy_with(diffusion=agents))
    assert found["r"] == pytest.approx(0.0360995, abs=1e-6)


def test_a_rule_that_ignores_a_fixed_cost_is_refused():
    with pytest.raises(InputError, match="does not maximise"):
        best(rewarded(lambda u: u - u * u / 2 - 0.6 * (u != 0), u=Control(rule=1.0)))


@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
@pytest.mark.parametrize(
    "family",
    [
        *("wells_idle_control", "slack_bound", "portfolio_with_wages"),
        pytest.param("portfolio", marks=pytest.mark.slow),
    ],
)
def test_a_draw_is_right_and_covered(family):
    known = suite.draw(family, 11).known
    for name, x in errors_of(fd.solve(known.model), known).items():
        assert x.true < 1e-3 and (x.is_at_point or x.true <= max(x.stated, 1e-7)), name


def test_a_control_holds_its_limit_on_an_end_that_stops():
    """v is 1 + x, where u = v_x costs what it gains."""
    model = Diffusion(
        states={"x": (0, 1)},
        controls={"u": Control()},
        drift={"x": lambda x, u: u * (1 + x)},
        volatility={"x": 0.3},
        payoff=lambda x, u: 1 + x - (1 + x) ** 2 / 2 - u * u / 2,
        discount=1.0,
        boundaries={"x": (models.Value(1.0), models.Value(2.0))},
    )
    solution = fd.solve(model)
    assert solution["u"].values == pytest.approx(1 + solution["x"].values, rel=1e-6)


@pytest.mark.parametrize("family", ["payoff_jump", "narrow_payoff"])
def test_a_control_in_the_payoff_does_not_blur_its_other_terms(family):
    case = suite.draw(family, 1, "idle_control")
    assert errors_of(fd.solve(case.model), case.known)["v"].true < 2e-7
