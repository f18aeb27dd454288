"""Conditions with derivatives in time, and economies that have many paths or none."""

import numpy as np
import pytest

from macropinn import dynamics, fd, models, pinn, suite
from macropinn.suite.answers.policy import three_equations_model
from macropinn.suite.grading import errors_of

USUAL = {"sigma": 1, "rho": 0.04, "kappa": 0.1, "inertia": 1, "size": 0.01, "decay": 0.5}
DATES = [0, 1, 2, 4, 8]
OUTPUT = [0.0098127, 0.0060372, 0.0037125, 0.0014053, 0.0002134]
INFLATION = [0.0018029, 0.0011144, 0.0006906, 0.0002699, 0.0000505]
BOTH = [(fd, 1e-3), pytest.param(pinn, 1e-2, marks=pytest.mark.slow)]


def one_price(root, path=lambda t: np.exp(-t), **more):
    """p_t = root (p - 1) - shock."""
    agents = models.Diffusion(
        parameters={"p": 1.0, "shock": 0.0},
        states={"x": (0.0, 3.0)},
        drift={"x": lambda x, p: p - x},
        volatility={"x": 0.2},
        boundaries={"x": (models.Slope(0), models.Slope(0))},
        payoff=lambda x: x,
        discount=0.1,
    )
    condition = {"motion": lambda p_t, p, shock: p_t - root * (p - 1) + 0.1 * shock}
    economy = models.Equilibrium(agents, {"p": (0.01, 3.0)}, condition, **more)
    return models.Transition(economy, 40.0, {"shock": path})


@pytest.mark.filterwarnings("ignore:The answer is weak")
@pytest.mark.parametrize(("method", "limit"), BOTH)
def test_a_monetary_shock_meets_its_known_responses(method, limit):
    path = method.solve(models.by_name("hank_shock"))
    output = dynamics.responses(path, relative=True)["Y"].interp(t=DATES)
    assert output.values == pytest.approx(OUTPUT, abs=limit * OUTPUT[0])
    inflation = dynamics.responses(path)["pi"]
    assert inflation.interp(t=DATES).values == pytest.approx(INFLATION, abs=limit * INFLATION[0])
    assert np.abs(inflation.interp(t=DATES) - INFLATION).max() < inflation.uncertainty + 1e-7
    parts = dynamics.decompose(path, "C").isel(t=0)
    assert list(parts) == ["Y", "r", "total", "remainder"]
    assert [parts["r"], parts["total"]] == pytest.approx([0.0079180, 0.0101405], rel=limit)


@pytest.mark.parametrize(("method", "limit"), BOTH)
def test_three_equations_with_a_predetermined_rate(method, limit):
    case = suite.draw("three_equations", 21)
    path = method.solve(case.model)
    assert float(path["i"][0]) == pytest.approx(path["i"].before, abs=1e-9)
    for name, error in errors_of(path, case.known).items():
        assert error.true < min(limit, error.stated + 1e-8), name


@pytest.mark.parametrize(("method", "limit"), BOTH)
@pytest.mark.parametrize("looks_back", [False, True])
def test_a_price_with_a_derivative_does_not_jump_with_known_news(method, limit, looks_back):
    more = {"predetermined": ["p"]} if looks_back else {}
    path = method.solve(one_price(-0.5 if looks_back else 0.5, lambda t: 1.0 * (t < 4), **more))
    t = path["t"].to_numpy()
    right = 0.2 * (1 - np.exp(-0.5 * (4 - t).clip(0)))
    if looks_back:
        right = -0.2 * (1 - np.exp(-0.5 * t.clip(max=4))) * np.exp(-0.5 * (t - 4).clip(0))
    assert np.abs(path["p"] - 1 - right).max() < 2 * limit * np.ptp(right)


def test_a_predetermined_price_may_start_from_a_parameter():
    economy = one_price(-0.5, predetermined=["p"]).model
    path = fd.solve(models.Transition(economy, 40.0, start=economy.agents.replace(p=1.4)))
    assert path["p"].values == pytest.approx(1 + 0.4 * np.exp(-0.5 * path["t"].values), abs=1e-3)


@pytest.mark.parametrize("method", [fd, pinn])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: one_price(-0.5), "is indeterminate"),
        (lambda: one_price(0.5, predetermined=["p"]), "no bounded path"),
        (lambda: three_equations_model(phi=0.98, **USUAL), "is indeterminate"),
    ],
)
def test_many_paths_or_none_are_named(method, model, message):
    with pytest.raises(models.NoEquilibrium, match=message):
        method.solve(model())


def test_the_taylor_principle_is_enough():
    assert fd.solve(three_equations_model(phi=1.02, **USUAL)).attrs["converged"]


def test_a_passive_rule_in_hank_has_status_three(run):
    done = run("solve hank_shock --set phi=0.9")
    assert done.status == 3 and "indeterminate" in done.err


def test_a_declaration_that_cannot_hold_is_refused():
    economy = one_price(0.5).model
    with pytest.raises(models.InputError, match="looks forward"):
        models.Transition(economy, 5.0, terminal=0.0)
    with pytest.raises(models.InputError, match="none takes p_t"):
        economy.copy_with(conditions={"level": lambda p: p - 1}, predetermined=["p"])
    with pytest.raises(models.InputError, match="Unknown price in predetermined"):
        economy.copy_with(predetermined=["q"])
    calibrated = economy.copy_with(
        conditions={"target": lambda mpc: mpc - 0.5}, moments={"mpc": models.MPC("x", "x", 1.0)}
    )
    with pytest.raises(models.InputError, match="depends on later dates"):
        models.Transition(calibrated, 5.0)
