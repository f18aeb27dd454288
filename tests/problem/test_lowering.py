"""Each pass alone, and what they give together."""

import json

import numpy as np
import pytest
import xarray as xr

from macropinn import cli, fd, models
from macropinn.fd.monotone.plans import plan_for
from macropinn.models import Diffusion, InputError, Regimes, Slope, System, Transition, Value
from macropinn.problem import lower, passes
from macropinn.problem.evaluation import Program
from macropinn.problem.expressions import in_order, symbol, symbols_of
from macropinn.problem.lowering import traced
from macropinn.problem.printing import equations_of, written

pytestmark = pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")


def firm(**changes):
    plain = {
        "parameters": {"mu": 0.3, "none": 0.0},
        "states": {"x": (0, 1)},
        "drift": {"x": lambda x, mu: mu * (0.5 - x)},
        "volatility": {"x": 0.2},
        "payoff": lambda x, none: x**2 + none * np.abs(x - 0.3),
        "discount": 0.1,
    }
    return Diffusion(**plain | changes)


def free_boundary():
    return System(
        states={"x": (1, lambda top: top)},
        unknowns={"u": 1.0},
        scalars={"top": 3.0},
        define={"revenue": lambda x, u_x: x * u_x},
        equations={"u": lambda x, u, u_xx: u_xx - u + x},
        conditions={"top": lambda revenue, top: revenue(top - 0.5) - 1},
    )


def test_tracing_keeps_the_parameters_and_states_no_equation():
    problem = traced(firm())
    assert written(problem.process.drift[0].expr) == "mu * (0.5 - x)" and not problem.equations


def test_fixing_parameters_spares_those_that_move():
    problem = passes.fix_parameters(traced(firm()), free=["none"])
    assert written(problem.process.drift[0].expr) == "0.3 * (0.5 - x)"
    assert problem.objective.payoff.reads == {"x", "none"} and problem.values == {"none": 0}
    assert lower(models.by_name("huggett")).values.keys() == {"r"}
    assert lower(Transition(firm(), 1, {"mu": lambda t, mu: mu + t})).values.keys() == {"mu"}


def test_simplifying_drops_a_term_whose_factor_is_zero():
    problem = passes.simplify(passes.fix_parameters(traced(firm())))
    assert problem.objective.payoff.expr is symbol("x") ** 2


def test_idle_parts_are_dropped_and_others_stay():
    model = firm(
        states={"x": (0, 1), "y": (0, 1), "z": Regimes([0, 1], [[0, lambda: 0], [1, 0]])},
        correlation={("x", "y"): 0.5},
        death=0.0,
    )
    before = traced(model)
    process = passes.drop_idle_parts(before).process
    assert before.process.death and before.process.correlations
    assert not (process.death or process.correlations)
    assert [x[:3] for x in process.switches] == [("z", 1, 0)]


def test_a_mixed_derivative_gets_one_name():
    model = System(
        states={"x": (0, 1), "y": (0, 1)},
        unknowns={"u": 1.0},
        equations={"u": lambda u, u_xy, u_yx: u_xy + u_yx - u},
    )
    problem = passes.name_derivatives_once(traced(model))
    assert problem.equations[0].reads == {"u", "u_xy"} and "u_yx" not in problem.terms


def test_an_objective_gives_its_equations():
    model = firm(exit_value=1.0, death=0.2, entry=1.0, boundaries={"x": (Value(1), Slope(2))})
    equations = passes.state_equations(traced(model)).equations
    assert [(x.field, x.end, len(x.branches)) for x in equations] == [
        ("v", None, 2),
        ("v", ("x", 0), 1),
        ("v", ("x", 1), 1),
        ("g", None, 1),
    ]
    assert [written(x.branches[-1]) for x in equations] == [
        "v - 1",
        "v - 1",
        "v_x - 2",
        "A* g - 0.2 * g + 1",
    ]


def test_a_call_becomes_its_definition_with_the_fields_read_there():
    (condition,) = passes.read_at_points(traced(free_boundary())).conditions
    (reading,) = (x for x in in_order(condition.branches) if x.op == "at")
    assert reading.data.term == ("u", (0,)) and symbols_of(*condition.branches) == {"top"}
    gap = Program(condition.branches)({"top": 3.0}, read=lambda _, point: point[0] ** 2)
    assert gap == [2.5**3 - 1]


def test_on_the_unit_box_states_are_shares_and_derivatives_are_scaled():
    inside, condition = passes.on_unit_box(lower(free_boundary())).equations
    assert Program(inside.branches)({"x": 0.25, "u": 1, "u_xx": 8, "top": 3}) == [8 / 4 - 1 + 1.5]
    gap = Program(condition.branches)({"top": 3.0}, read=lambda _, point: point[0])
    assert gap == [2.5 * 0.75 / 2 - 1]


@pytest.mark.parametrize(
    "idle",
    [
        {"death": 0.0},
        {"death": lambda x, none: none * x},
        {"discount": lambda x: 0.1 + 0 * x},
        {"boundaries": {"x": (Slope(lambda v, none: none * v), Slope(0))}},
    ],
)
def test_a_spelling_that_changes_nothing_gives_the_same_problem_and_solution(idle):
    plain, other = firm(), firm(**idle)
    assert [x.branches for x in lower(plain).equations] == [
        x.branches for x in lower(other).equations
    ]
    xr.testing.assert_equal(fd.solve(plain), fd.solve(other))


def test_a_death_of_zero_does_not_hold_in_mass_that_wanders_off():
    walk = {"states": {"x": (-np.inf, np.inf)}, "focus": {"x": (0, 1)}, "drift": {}}
    reasons = [fd.solve(firm(**walk, death=x)).missing_density for x in (None, 0.0)]
    assert reasons[0] == reasons[1] and "wanders off" in reasons[0]


def test_a_plan_does_not_depend_on_the_order_of_the_states_or_on_idle_parts():
    plane = {"x": (0, 1), "y": (0, 1)}
    drift = {"x": lambda x: 0.5 - x, "y": lambda x, y: x - y}
    one, other = (
        plan_for(lower(firm(states=states, drift=drift, **more)))
        for states, more in (
            (plane, {}),
            (dict(reversed(plane.items())), {"correlation": {("x", "y"): 0.4}, "death": 0.0}),
        )
    )
    assert one.stretch == (1, 4) and one == other._replace(stretch=other.stretch[::-1])


def test_a_state_may_hide_the_name_of_a_derivative():
    model = firm(states={"x": (0, 1), "v_x": (0, 1)}, volatility={"x": 0.2, "v_x": 0.1})
    assert lower(model).terms[lower(model).derivative(0)] == ("v", (0,))


def test_a_model_with_its_own_solver_cannot_be_lowered():
    with pytest.raises(InputError, match="no declaration"):
        lower(models.Bank())


@pytest.mark.parametrize("name", models.catalog.gallery())
def test_every_function_of_the_gallery_is_traced_and_printed(name):
    problem = lower(model := models.by_name(name))
    assert all(x.trace.kind != "opaque" for x in problem.sources.values())
    assert "0 = " in equations_of(model)[0]


def test_the_command_prints_the_equations(capsys):
    assert cli.execute(["models", "contract"]) == 0
    assert "payout: 0 = r * b(w_bar) + gamma * w_bar - mu" in capsys.readouterr().out
    assert cli.execute(["models", "huggett", "--json"]) == 0
    lines = json.loads(capsys.readouterr().out)["problem"]
    assert "max over c" in lines[0] and "saving = z + r * a - c" in lines
