"""Infinite ranges, fat tails and poles, against closed forms."""

import numpy as np
import pytest
from scipy.special import gamma

from macropinn import compare, data, fd, models, suite
from macropinn.models import Control, Diffusion, MacropinnWarning, NotConverged, Point, Regimes
from macropinn.numerics.tails import Tail, rest_of
from macropinn.suite.grading import errors_of

HALF_LINE, LINE = (0, np.inf), (-np.inf, np.inf)

pytestmark = pytest.mark.filterwarnings("ignore:.* (is infinite|has no value)")


def holds(variable, right, limit=1e-4):
    assert abs(float(variable) - right) <= max(variable.uncertainty, 1e-7 * abs(right))
    assert variable.uncertainty < limit * abs(right)


def growing(mu, sigma=0.2, **parts):
    motion = {"drift": {"x": lambda x: mu * x}, "volatility": {"x": lambda x: sigma * x}}
    usual = {"focus": {"x": (0.5, 2)}, "payoff": 1.0, "discount": 0.05}
    return Diffusion(**{"states": {"x": HALF_LINE}} | motion | usual | parts)


def firms(tail, **parts):
    mu = 0.02 / tail - 0.005 * (tail - 1)
    return mu, growing(mu, 0.1, death=0.02, entry=Point({"x": 1.0}, rate=0.02), **parts)


def uniform(**moments):
    walls = {"x": (models.Slope(0),) * 2}
    parts = {"volatility": {"x": 0.2}, "payoff": 1.0, "discount": 0.05, "boundaries": walls}
    return Diffusion(states={"x": (0, 1)}, moments=moments, **parts)


@pytest.mark.parametrize("power", [0.05, 0.7, -0.1])
def test_shells_give_the_rest_of_a_power(power):
    x = np.geomspace(1, 1e12, 4001)
    terms = x ** (-1 - power) * np.gradient(x) * np.r_[0.5, np.ones(x.size - 1)]
    rest = rest_of(Tail(0, 0.0, 1, 1e4, 1e8), x, terms, terms)
    assert rest.growth == pytest.approx(-power * np.log(10), rel=1e-6)
    if power > 0:
        assert rest.kept @ terms + rest.total == pytest.approx(1 / power, rel=1e-4)


@pytest.mark.parametrize(
    ("family", "spelling"),
    [
        *((x, None) for x in ("patient_saver", "perpetual_youth", "infinite_wealth", "zipf")),
        *((x, None) for x in ("gordon", "singular_moment", "infinite_moment")),
        *(("gordon", "idle_control"), ("capital", "mirrored"), ("dividends", "mirrored")),
        ("perpetual_youth", "constant_added"),
    ],
)
def test_a_draw_is_right_and_covered(family, spelling):
    known = suite.draw(family, 11, spelling).known
    for name, x in errors_of(fd.solve(known.model), known).items():
        assert x.true <= max(x.stated, 1e-7) and x.true < 1e-4, name


@pytest.mark.parametrize("top", [0.01, 1e4])
def test_a_saver_does_not_depend_on_the_focus(top):
    model = Diffusion(
        states={"a": HALF_LINE},
        focus={"a": (0, top)},
        controls={"c": Control(low=0, rule=lambda v_a: v_a**-0.5)},
        drift={"a": lambda a, c: 10 + 0.05 * a - c},
        payoff=lambda c: -1 / c,
        discount=0.01,
        boundaries={"a": ("constrain", "reflect")},
    )
    solution = fd.solve(model)
    assert float(solution["v"][0]) == pytest.approx(-1 / 0.03**2 / 200, rel=1e-5)
    assert "wanders off" in solution.missing_density


def test_a_density_and_a_price_do_not_depend_on_the_focus():
    reverting = growing(0, states={"x": LINE}, focus={"x": (0, 1e-7)}, volatility={"x": 1.0})
    holds(fd.solve(reverting.copy_with(drift={"x": lambda x: 1 - x}))["mean_x"], 1)
    mu, far_off = firms(3, focus={"x": (1e-9, 2e-9)})
    holds(fd.solve(far_off)["mean_x"], 0.02 / (0.02 - mu))
    economy = models.by_name("aiyagari")
    states = economy.diffusion.states | {"a": HALF_LINE}
    agents = economy.diffusion.copy_with(states=states, focus={"a": (0, 1e-3)})
    assert fd.solve(economy.copy_with(diffusion=agents))["r"] == pytest.approx(0.0462438, abs=2e-7)


@pytest.mark.parametrize("power", [-1, 0.5, 2])
def test_a_value_is_finite_just_where_the_discount_exceeds_its_growth(power):
    def claim(growth):
        return growing(growth / power - 0.02 * (power - 1), payoff=lambda x: x**power)

    assert float(fd.solve(claim(0.0499))["v"].interp(x=1)) == pytest.approx(1e4, rel=1e-5)
    for growth in (0.05, 0.0505):
        with pytest.raises(NotConverged, match="outgrows the discount"):
            fd.solve(claim(growth))


def test_one_regime_may_outgrow_the_discount():
    growth, rates = np.array([0.01, 0.08]), np.array([[-0.5, 0.5], [0.5, -0.5]])
    states = {"x": HALF_LINE, "k": Regimes(growth, rates)}
    model = growing(0, states=states, drift={"x": lambda x, k: k * x}, payoff=lambda x: x)
    ratios = np.linalg.solve(np.diag(0.05 - growth) - rates, np.ones(2))
    assert fd.solve(model)["v"].interp(x=1).values == pytest.approx(ratios, rel=1e-6)


def test_an_infinite_moment_has_its_reason_and_the_rest_stands(tmp_path):
    mu, model = firms(1.06, moments={"square": lambda x: x * x})
    with pytest.warns(MacropinnWarning, match="square is infinite.* x goes to inf"):
        solution = fd.solve(model)
    holds(solution["mean_x"], 0.02 / (0.02 - mu))
    assert solution["square"] == np.inf and "diverges" in solution["square"].reason
    assert len(data.summary(solution)["warnings"]) == 1
    data.save(solution, tmp_path / "firms.nc")
    assert data.load(tmp_path / "firms.nc")["square"] == np.inf
    assert max(compare.errors(solution, solution).values()) == 0


@pytest.mark.filterwarnings("ignore:The horizon is too short")
def test_a_moment_that_starts_infinite_stays_so():
    mu, model = firms(1.5, moments={"square": lambda x: x * x})
    path = fd.solve(models.Transition(model, 5))
    assert (path["square"] == np.inf).all() and "diverges" in path["square"].reason
    assert path["mean_x"].values == pytest.approx(0.02 / (0.02 - mu), rel=1e-4)


def test_a_tail_in_logs_and_two_tails():
    mu = firms(1.06)[0]
    in_logs = firms(1.06)[1].copy_with(
        states={"x": LINE},
        drift={"x": mu - 0.005},
        volatility={"x": 0.1},
        entry=Point({"x": 0.0}, rate=0.02),
        moments={"size": lambda x: np.exp(x)},
    )
    holds(fd.solve(in_logs)["size"], 0.02 / (0.02 - mu))
    cauchy = growing(0, states={"x": LINE}, volatility={"x": lambda x: np.sqrt(1 + x * x)})
    assert np.isnan(fd.solve(cauchy)["mean_x"])


def test_poles_on_an_end_and_inside():
    solution = fd.solve(
        uniform(
            top=lambda x: (1 - x) ** -0.8,
            log=lambda x: np.log(x),
            inside=lambda x: np.abs(x - 0.3) ** -0.5,
            minus=lambda x: -1 / np.abs(x - 0.7),
        )
    )
    for name, right in {"top": 5, "log": -1, "inside": 2 * (0.3**0.5 + 0.7**0.5)}.items():
        holds(solution[name], right)
    assert solution["minus"] == -np.inf


@pytest.mark.parametrize("shape", [0.8, 1.0, 1.3])
def test_a_pole_where_the_density_is_a_power(shape):
    motion = {"drift": {"x": lambda x: shape - x}, "volatility": {"x": lambda x: np.sqrt(2 * x)}}
    found = fd.solve(growing(0, moments={"m": lambda x: 1 / x}, **motion))["m"]
    if shape > 1:
        holds(found, gamma(shape - 1) / gamma(shape))
    else:
        assert found == np.inf


@pytest.mark.filterwarnings("ignore:The answer is weak")
def test_hestons_put():
    known = suite.draw("heston_put", 11).known
    found = errors_of(fd.solve(known.model), known)["v"]
    assert found.true < min(found.stated, 1e-3)


def test_a_slow_drift_that_a_pilot_misses_still_moves_the_cut():
    """On 64 cells these households, declared in debt, all stay at their limit."""
    case = suite.draw("perpetual_youth", 1302, spelling="mirrored")
    holds(fd.solve(case.model)["mean_a"], case.known.scalars["mean_a"])
