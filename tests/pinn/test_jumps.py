"""Jumps, impulses and pushes, by the PINN."""

import numpy as np
import pytest
import torch
from scipy import stats

from macropinn import compare, fd, models, pinn, suite
from macropinn.models import Control, Diffusion, Impulse, Jump, Point, Push, Slope
from macropinn.suite.answers import jumps as known
from macropinn.suite.grading import errors_of

SMALL = {"quick": True, "width": 16, "points": 2500}
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The answer is weak", "ignore:The PINN is weak")


@pytest.mark.parametrize(
    ("family", "limit"),
    [
        ("menu_cost", 1e-4),
        ("de_finetti", 1e-4),
        ("earnings", 1e-4),
        pytest.param("job_ladder", 1e-4, marks=slow),
        pytest.param("jump_default", 1e-4, marks=slow),
        pytest.param("merton_call", 1e-3, marks=slow),
    ],
)
def test_it_is_right_and_says_so(family, limit):
    case = suite.draw(family, 3)
    for name, error in errors_of(pinn.solve(case.model), case.known).items():
        assert error.true < min(limit, max(3 * error.stated, 1e-7)), name


@pytest.mark.parametrize(
    ("family", "limit"),
    [("earnings", 1e-3), ("job_ladder", 1e-3), ("menu_cost", 0.05), ("de_finetti", 0.05)],
)
@pytest.mark.usefixtures("no_stated_errors")
def test_in_two_states(family, limit):
    case = suite.draw(family, 1, "idle_state")
    errors = errors_of(pinn.solve(case.model, **SMALL), case.known)
    assert max(x.true for x in errors.values()) < limit and errors["v"].true < 1e-3


@slow
def test_a_control_beside_a_value_that_is_zero_on_most_of_the_focus():
    case = suite.draw("jump_default", 3104, "idle_control")
    assert errors_of(pinn.solve(case.model), case.known)["v"].true < 1e-5


def test_a_density_that_jumps_at_the_reservation_wage_has_the_error_that_it_states():
    model = models.by_name("job_ladder")
    network, reference = pinn.solve(model), fd.solve(model)
    stated = sum(x["g_c"].relative_uncertainty for x in (network, reference))
    assert compare.errors(network, reference)["g_c"] < min(3 * stated, 1e-4)


def cash_management():
    return Diffusion(
        states={"x": (-5, 8)},
        drift={"x": -0.2},
        volatility={"x": 0.6},
        payoff=lambda x: -np.maximum(0.08 * x, -0.5 * x),
        discount=0.04,
        jumps={
            name: Impulse(
                {"x": lambda x, q, way=way: x + way * q},
                choose={"q": Control(0, 6)},
                cost=lambda q: 0.12 + 0.1 * q,
            )
            for name, way in (("up", 1), ("down", -1))
        },
    )


def two_barriers():
    jumps = {"up": Push({"x": 1}, cost=0.5), "down": Push({"x": -1}, cost=0.8)}
    return cash_management().copy_with(payoff=lambda x: -(x**2), jumps=jumps)


def forced_orders():
    order = Impulse({"x": lambda size: size}, choose={"size": Control(0, 10)}, cost=1)
    return Diffusion(
        states={"x": (0, 10)},
        drift={"x": -1},
        payoff=lambda x: -0.2 * x,
        discount=0.05,
        boundaries={"x": ("constrain", Slope(0))},
        jumps={"order": order},
    )


def insurer():
    return Diffusion(
        states={"x": (0, 20)},
        drift={"x": 1.5},
        payoff=0,
        discount=0.05,
        boundaries={"x": ("absorb", "reflect")},
        jumps={
            "claim": Jump(1, {"x": lambda x, e: x - e}, draws={"e": stats.expon()}),
            "pay": Push({"x": -1}, cost=-1),
        },
        entry=Point({"x": 2.0}),
    )


def quality_ladder():
    return Diffusion(
        states={"q": (-3, 3)},
        controls={"e": Control(0, 5)},
        drift={"q": -0.1},
        volatility={"q": 0.2},
        payoff=lambda q, e: 1 / (1 + np.exp(-2 * q)) - e**2,
        discount=0.1,
        boundaries={"q": (Slope(0), Slope(0))},
        jumps={"rung": Jump(lambda e: e, {"q": lambda q: q + 0.5})},
    )


def volatility_shock():
    paths = {"sigma": lambda t: 0.1 + 0.05 * np.exp(-t)}
    return models.Transition(models.by_name("menu_cost"), 8, paths)


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (two_barriers, 1e-4),
        (forced_orders, 2e-3),
        (quality_ladder, 1e-3),
        pytest.param(cash_management, 1e-3, marks=slow),
        pytest.param(insurer, 2e-2, marks=slow),
        pytest.param(volatility_shock, 5e-2, marks=slow),
    ],
)
@pytest.mark.usefixtures("no_stated_errors")
def test_both_methods_agree(make, limit):
    model = make()
    reference = fd.solve(model, grid=None if model.outline.has_time else 8193)
    assert max(compare.errors(pinn.solve(model, quick=True), reference).values()) < limit


@pytest.mark.parametrize("name", ["menu_cost", "dividends", "job_ladder"])
def test_the_audit_finds_a_planted_error(name):
    exact = getattr(known, f"{name}_answer")(model := models.by_name(name)).all_fields["v"]

    def candidate(points):
        x = points.detach().numpy().T
        return torch.as_tensor(1.001 * exact(*x))

    assert pinn.audit(candidate, model).error == pytest.approx(1e-3, rel=0.05)


@pytest.mark.usefixtures("no_stated_errors")
def test_a_run_with_impulses_resumes_bit_for_bit(tmp_path):
    model, path = models.by_name("menu_cost"), tmp_path / "run.pt"
    whole = pinn.solve(model, quick=True)
    with pytest.warns(models.MacropinnWarning, match="time limit"):
        pinn.solve(model, quick=True, time_limit=whole.seconds / 5, checkpoint=path)
    assert np.array_equal(pinn.solve(model, quick=True, checkpoint=path)["v"], whole["v"])
