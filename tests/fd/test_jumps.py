"""Jumps, impulses and pushes, classically."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

from macropinn import fd, models, suite
from macropinn.fd.core.grid import Grid
from macropinn.fd.core.landing import Landing
from macropinn.models import Control, Diffusion, Impulse, Jump, Point, Push, Regimes, Slope
from macropinn.problem.draws import Table
from macropinn.suite.answers import jumps as known
from macropinn.suite.grading import errors_of

WALLS = Slope(0), Slope(0)
pytestmark = pytest.mark.filterwarnings("ignore:The answer is weak")


@pytest.mark.parametrize("seed", range(5))
def test_a_landing_is_monotone_and_keeps_the_mass_and_the_mean(seed):
    rng = np.random.default_rng(seed)
    x = np.append(0, rng.uniform(0.1, 1, 40).cumsum())
    low, high = np.sort(rng.uniform(0, x[-1], (2, x.size, 3)), axis=0)
    chances, tilt = rng.dirichlet(np.ones(3), x.size), rng.uniform(-1, 1, low.shape)
    means = (low + high) / 2 + tilt * (high - low) / 6
    landing = Landing(Grid((x,)), chances, {0: means}, (0, (low, high, tilt)))
    matrix, flows = landing.formed().toarray(), rng.random(x.size)
    assert matrix.min() > -1e-15 and matrix.sum(axis=1) == pytest.approx(1, abs=1e-13)
    assert landing.mean(x) == pytest.approx((chances * means).sum(axis=1), rel=1e-12)
    assert landing.arrivals(flows) == pytest.approx(matrix.T @ flows, abs=1e-13)


@pytest.mark.parametrize(
    "law", [stats.expon(scale=0.25), stats.norm(-0.1, 0.15), stats.beta(2, 0.7), stats.gamma(3)]
)
def test_the_pieces_of_a_law_give_its_means_and_keep_to_its_support(law):
    pieces = Table("a draw", law).pieces(32, np.ones_like, may_overlap=True)
    s, weights = np.polynomial.legendre.leggauss(8)
    terms = pieces.chances * (1 + pieces.tilt * s[:, None]) * np.cos(pieces.place(s[:, None]))
    assert weights @ terms.sum(axis=1) / 2 == pytest.approx(law.expect(np.cos), abs=1e-6)
    assert pieces.low.min() >= law.support()[0] and pieces.high.max() <= law.support()[1]


@pytest.mark.parametrize("name", ["menu_cost", "job_ladder", "dividends", "jump_default"])
def test_the_gallery_meets_its_closed_forms_and_says_so(name):
    case = getattr(known, f"{name}_answer")(models.by_name(name))
    for quantity, error in errors_of(fd.solve(case.model), case).items():
        assert error.true < min(1e-6, max(3 * error.stated, 1e-8)), quantity


def test_the_closed_forms_give_the_published_values():
    band = known.menu_cost_answer(models.by_name("menu_cost")).scalars
    assert list(band.values()) == pytest.approx(
        [-0.11164303, 0.11754344, 0.69286465, 0.00204815], abs=1e-8
    )
    ladder = known.job_ladder_answer(models.by_name("job_ladder")).scalars
    assert [ladder["unemployment"], ladder["income"]] == pytest.approx([0.14109838, 1.17076923])
    call = known.merton_call_answer(1, 0.05, 0.2, 1, 0.5, -0.1, 0.15)
    assert call.all_fields["v"](0.0, 1.0) == pytest.approx(0.11661675)


@pytest.mark.parametrize(
    ("family", "spelling", "limit"),
    [("earnings", None, 1e-5), ("merton_call", None, 1e-4), ("de_finetti", "mirrored", 1e-6)],
)
def test_draws_from_the_suite(family, spelling, limit):
    case = suite.draw(family, 7, spelling)
    assert max(x.true for x in errors_of(fd.solve(case.model), case.known).values()) < limit


def test_the_mass_of_impulses_alone_lands_where_it_is_sent():
    model = models.by_name("menu_cost")
    case = known.menu_cost_answer(model.replace(free=1e-7))
    solution = fd.solve(model.replace(free=0.0))
    assert errors_of(solution, case)["g_c"].true < 1e-6
    assert float(solution["g"].idxmax()) == pytest.approx(float(solution["reset"][0]), abs=1e-6)


def test_an_impulse_in_two_states_leaves_the_law_of_the_other_state_alone():
    model = Diffusion(
        states={"k": (-2, 2), "z": (-1, 1)},
        drift={"k": -0.1, "z": lambda z: -0.3 * z},
        volatility={"z": 0.2},
        payoff=lambda k, z: np.exp(z + k / 2) - np.exp(k) / 2,
        discount=0.05,
        boundaries={"k": WALLS, "z": WALLS},
        jumps={"invest": Impulse({"k": lambda new: new}, choose={"new": Control(-2, 2)}, cost=0.1)},
        moments={"square": lambda z: z**2},
    )
    solution, spread = fd.solve(model, grid=(97, 49)), np.sqrt(0.2**2 / 0.6)
    law = stats.truncnorm(-1 / spread, 1 / spread, scale=spread)
    assert float(solution["square"]) == pytest.approx(law.var(), rel=5e-3)
    assert abs(solution["mean_z"]) < 1e-4
    assert float(solution["invest_rate"]) == pytest.approx(0.134, rel=0.03)


def test_an_order_that_a_constraint_forces_is_of_the_best_size():
    model = Diffusion(
        states={"x": (0, 10)},
        drift={"x": -1},
        payoff=lambda x: -0.2 * x,
        discount=0.05,
        boundaries={"x": ("constrain", Slope(0))},
        jumps={
            "order": Impulse(
                {"x": lambda x, q: x + q},
                choose={"q": Control(0, lambda x: 10 - x)},
                cost=lambda q: 1 + 0.1 * q,
            )
        },
    )

    def cost(q):
        holding = 0.2 * (q + np.expm1(-0.05 * q) / 0.05) / 0.05
        return (1 + 0.1 * q + holding) / -np.expm1(-0.05 * q)

    best, solution = minimize_scalar(cost, bounds=(0.1, 9)), fd.solve(model, grid=1025)
    assert float(solution["v"][0]) == pytest.approx(-best.fun, rel=1e-6)
    assert float(solution["order_rate"]) == pytest.approx(1 / best.x, rel=1e-4)


def test_a_wall_beyond_a_barrier_takes_no_condition():
    model = Diffusion(
        states={"x": (-4, 4)},
        drift={"x": 0.1},
        volatility={"x": 0.5},
        payoff=lambda x: -(x**2),
        discount=0.1,
        jumps={"up": Push({"x": 1}, cost=0.5), "down": Push({"x": -1}, cost=0.8)},
    )
    found = fd.scalars(model)
    assert {x for x in found if "threshold" in x} == {"up_threshold", "down_threshold"}
    assert found["down_rate"] - found["up_rate"] == pytest.approx(0.1, rel=1e-5)


@pytest.mark.parametrize(
    "law", [stats.poisson(2, loc=0.5), stats.pareto(2.5, scale=0.5)], ids=["atoms", "a fat tail"]
)
def test_the_mean_under_any_law_of_the_jumps(law):
    model = Diffusion(
        states={"x": (0, np.inf)},
        focus={"x": (0.1, 5)},
        drift={"x": lambda x: 0.2 - 0.5 * x},
        volatility={"x": lambda x: 0.2 * np.sqrt(x)},
        payoff=lambda x: x,
        discount=0.05,
        jumps={"up": Jump(0.3, {"x": lambda x, e: x + e}, draws={"e": law})},
    )
    assert fd.scalars(model)["mean_x"] == pytest.approx(0.4 + 0.6 * law.mean(), rel=1e-5)


def test_a_jump_past_an_absorbing_end_is_ruin():
    """Cramer and Lundberg's insurer, whose best barrier is that of Gerber (1969)."""
    model = Diffusion(
        states={"x": (0, 20)},
        drift={"x": 1.5},
        payoff=0,
        discount=0.05,
        boundaries={"x": ("absorb", "reflect")},
        jumps={
            "claim": Jump(1, {"x": lambda x, e: x - e}, draws={"e": stats.expon()}),
            "pay": Push({"x": -1}, cost=-1),
        },
    )
    falling, rising = np.sort(np.roots([1.5, 1.5 - 1.05, -0.05]))
    barrier = np.log(falling**2 * (1 + falling) / rising**2 / (1 + rising)) / (rising - falling)
    found = fd.solve(model, grid=4097)["pay_threshold"]
    assert abs(found - barrier) < min(3 * found.uncertainty, 1e-3 * barrier)


def test_an_impulse_keeps_the_mass_over_time():
    paths = {"sigma": lambda t: 0.1 + 0.05 * np.exp(-t)}
    path = fd.solve(models.Transition(models.by_name("menu_cost"), 8, paths), grid=(33, 257))
    assert path["mass"].to_numpy() == pytest.approx(1, abs=1e-10)
    assert path["reprice_threshold_2"][0] > 1.1 * path["reprice_threshold_2"][-1]
    assert float(path["reprice_rate"][-1]) == pytest.approx(0.69286465, rel=5e-3)


@pytest.mark.parametrize("name", ["menu_cost", "job_ladder", "dividends"])
def test_a_simulation_agrees(name):
    solution = fd.solve(models.by_name(name))
    simulated = fd.simulate(solution, paths=320)
    assert any(x.endswith("_rate") for x in simulated)
    for key, x in simulated.items():
        assert abs(x - solution[key]) < 4 * x.standard_error + x.time_step_bias, key


def test_entrants_draw_a_regime_that_their_point_leaves_out():
    model = Diffusion(
        states={"x": (0, 1), "z": Regimes([0, 1], [[0, 1], [3, 0]])},
        volatility={"x": 0.3},
        payoff=1,
        discount=0.1,
        death=0.5,
        boundaries={"x": WALLS},
        entry=[Point({"x": 0.3}, rate=1), Point({"x": 0.7, "z": 1}, rate=2)],
    )
    found = fd.scalars(model)
    assert found["mass"] == pytest.approx(6)
    assert found["mean_z"] == pytest.approx((0.5 * (0.25 + 2) / 3 + 1) / 4.5)
