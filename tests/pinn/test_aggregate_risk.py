"""The master equation by the PINN, against closed forms, known values and the classical solver."""

import numpy as np
import pytest
from scipy.linalg import expm

from macropinn import compare, fd, models, pinn, suite
from macropinn.suite.answers.aggregate_risk import savers_with
from macropinn.suite.grading import errors_of

LINE = -np.inf, np.inf

pytestmark = pytest.mark.filterwarnings("ignore:The (PINN|answer) is weak")


def assert_known(solution, known, limits):
    found = errors_of(solution, known)
    for name, limit in limits.items():
        assert found[name].true < min(limit, found[name].stated), (name, found[name])


@pytest.fixture
def following(followers):
    shock = models.Regimes([0, 0.2], [[0, 0.3], [0.1, 0]])
    cycle = models.Fluctuations(followers, {"Z": shock}, {"level": lambda Z: Z})
    return cycle.along(10, Z=lambda t: np.where(t < 4, 0.2, 0.0))


def test_savers_who_fear_the_shock_have_a_closed_form(equations_alone):
    known = savers_with(0.06, 2.0, 0.03, 0.05, 0.2, 0.1, 0.5, 0.01)
    with equations_alone():
        found = pinn.solve(known.model)
    assert float(found["m_mean"]) == pytest.approx(0.56391, abs=5e-5)
    limits = dict.fromkeys(["v", "c", "m_mean"], 1e-4) | {"m_std": 3e-4, "m_autocorrelation": 3e-4}
    assert_known(found, known, limits | {"m_response": 1e-3, "m_impulse": 1e-3})
    assert found["m"].forecast_error < 1e-3


@pytest.mark.slow
def test_krusell_and_smiths_economy_meets_its_known_values_and_the_classical_solution():
    found = pinn.solve(model := models.by_name("krusell_smith"))
    wealth, start = found["wealth"], found["wealth"].before
    right = [-0.02225, -0.03884, 0.03714, 0.06595, -0.04107, 0.03628]
    assert wealth.interp(t=[4, 8, 20, 40, 70, 100]).values / start - 1 == pytest.approx(
        right, abs=3e-5
    )
    assert float(found["wealth_mean"]) / start - 1 == pytest.approx(0.00197, abs=3e-5)
    assert float(found["wealth_std"]) / start == pytest.approx(0.04692, abs=3e-5)
    graded = compare.errors(found, fd.solve(model))
    assert max(graded[x] for x in ("wealth_response", "r_response", "wealth_impulse", "v")) < 2e-4
    assert "forecast error" in repr(graded)


def test_a_constraint_under_tiny_shocks_gives_the_first_order():
    model = models.by_name("krusell_smith").replace(swing=1e-4)
    found, linear = pinn.solve(model, quick=True), fd.solve(model, order=1)
    graded = compare.errors(found, linear)
    for name in ("wealth_response", "r_response", "wealth_impulse", "wealth_std"):
        # The first order is itself off by about the size of the shocks.
        assert graded[name] < min(2e-3, graded.stated_errors()[name] + 1e-4), name


def test_two_shocks_move_the_mean_and_what_a_wall_pays():
    """v is linear in x and in the shocks only if the slope on each wall is right."""
    agents = models.Diffusion(
        parameters={"slope": 1.0, "bonus": 0.0},
        states={"x": (0.0, 1.0)},
        volatility={"x": 0.3},
        payoff=lambda x, slope, bonus: (0.1 * slope + 0.5 * (slope - 1)) * x + bonus,
        discount=0.1,
        boundaries={"x": (models.Slope(lambda slope: slope),) * 2},
        moments={"paid": lambda bonus, slope, x: bonus + slope * x},
    )
    rates = np.array([[-0.2, 0.2, 0], [0.1, -0.3, 0.2], [0, 0.4, -0.4]])
    cycle = models.Fluctuations(
        agents,
        states={"B": models.Regimes([0, 1, 3], rates.clip(0).tolist()), "Z": LINE},
        paths={"slope": lambda Z: 1 + Z, "bonus": lambda B: B},
        drift={"Z": lambda Z: -0.5 * Z},
        volatility={"Z": 0.1},
    ).along(5)
    found = pinn.solve(cycle, quick=True)
    worth = np.linalg.solve(0.1 * np.eye(3) - rates, [0, 1, 3])
    right = (1 + found["Z"]) * found["x"] + found["B"].copy(
        data=np.interp(found["B"], [0, 1, 3], worth)
    )
    assert np.abs(found["v"] - right).max() < 1e-4
    lag, chances, values = 2.0, np.array([0.25, 0.5, 0.25]), np.array([0, 1, 3]) - 1.25
    lasting = chances * values @ expm(lag * rates) @ values / (chances @ values**2)
    impulses = found["paid_impulse"].sel(lag=lag).values
    assert impulses == pytest.approx([lasting, np.exp(-0.5 * lag) / 2], rel=1e-3)


def test_a_run_resumes_and_is_read_at_any_date(resumes_exactly, following):
    run = resumes_exactly(following, pinn.Settings(quick=True), 3)
    t, x = np.array([1.0, 3.3, 7.0]), np.array([0.1, -0.5, 0.7])
    worth = np.linalg.solve([[0.4, -0.3], [-0.1, 0.2]], np.array([0, 0.2]) * 0.5 / 0.6)
    assert run.evaluate(t=t, x=x)["v"] == pytest.approx(x / 0.6 + worth[[1, 1, 0]], abs=1e-5)
    with pytest.raises(models.InputError, match="no aggregate risk"):
        pinn.audit(run)


def test_a_run_that_is_cut_short_says_that_it_holds_the_steady_state(following):
    with pytest.warns(models.MacropinnWarning) as caught:
        found = pinn.solve(following, steps=1)
    assert not found.converged and any(
        "before it came to the shocks" in str(x.message) for x in caught
    )


def test_a_history_far_from_the_usual_states_gets_a_warning(followers):
    cycle = models.Fluctuations(
        followers,
        {"Z": LINE},
        {"level": lambda Z: Z},
        drift={"Z": lambda Z: -Z / 2},
        volatility={"Z": 0.05},
    ).along(10, Z=0.5)
    with pytest.warns(models.MacropinnWarning, match="leaves the states"):
        found = pinn.solve(cycle, quick=True)
    assert np.abs(found["mean_x"] - 0.5 * (1 - np.exp(-found["t"] / 2))).max() < 1e-3


@pytest.mark.parametrize(
    ("name", "parameter", "cause"),
    [("huggett", "z_low", "clears a stock.*order=1"), ("hank", "phi", "in time.*order=1")],
)
def test_what_the_master_equation_cannot_hold_is_refused(name, parameter, cause):
    usual = (model := models.by_name(name)).to_dict()[parameter]
    shock = models.Regimes([0.99, 1.01], [[0, 0.1], [0.1, 0]])
    with pytest.raises(models.InputError, match=cause):
        pinn.solve(models.Fluctuations(model, {"Z": shock}, {parameter: lambda Z: usual * Z}))


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["time_units", "mirrored", "idle_regimes", "constant_added"])
def test_a_game_with_regimes_has_a_closed_form_however_it_is_written(spelling):
    case = suite.draw("conformists", 5, spelling)
    limits = {"u": 1e-3, "m_mean": 1e-5, "m_std": 5e-4, "m_response": 2e-3}
    assert_known(pinn.solve(case.model), case.known, limits)
