"""The recipe for a `System` of two states."""

import numpy as np
import pytest
from scipy.optimize import brentq

from macropinn import data, models, pinn, suite
from macropinn.models import NotConverged, System
from macropinn.pinn.recipe.patches.system.linearised import Linearised, Residuals
from macropinn.suite.grading import errors_of

BOX = {"x": (0.0, 1.0), "y": (-1.0, 1.0)}


def with_a_free_boundary():
    """u is (2 + y^2) (cosh x - 1), and reaches 3 at x = b on the line y = 0.5."""
    return System(
        states={"x": (0.0, lambda b: b), "y": (-1.0, 1.0)},
        unknowns={"u": lambda x: 1 + x * x, "w": 1.0},
        scalars={"b": 1.2},
        equations={
            "u": lambda x, u, w, u_xx, u_yy: u_xx + u_yy - u - w - 2 * (np.cosh(x) - 1),
            "w": lambda w, y: np.log(w / (2 + y**2)),
        },
        boundaries={
            "x": ("reflect", {"u": lambda x, u_x, w: u_x - w * np.sinh(x)}),
            "y": ({"u": lambda x, y, u_y: u_y - 2 * y * (np.cosh(x) - 1)},) * 2,
        },
        conditions={"level": lambda u, b: u(b, 0.5) - 3},
    )


def test_a_free_boundary_is_found_with_an_algebraic_unknown():
    solution = pinn.solve(with_a_free_boundary())
    b, x, y = brentq(lambda b: 2.25 * (np.cosh(b) - 1) - 3, 1, 2), solution["x"], solution["y"]
    assert float(solution["b"]) == pytest.approx(b, rel=1e-6)
    assert np.abs(solution["u"] - (2 + y**2) * (np.cosh(x) - 1)).max() < 1e-5


@pytest.mark.parametrize("pace", [0.0, 2.0])
@pytest.mark.parametrize("name", ["a free boundary", "di_tella"])
def test_the_matrix_is_the_jacobian_of_the_rows(name, pace):
    """A condition, and a difference on an open end, each read several points."""
    model = models.by_name(name) if name == "di_tella" else with_a_free_boundary()
    run = pinn.Run(model, pinn.Settings(steps=2))
    run.train()
    networks, numbers, *_ = run.weights.functions
    jacobian = Linearised(at := Residuals(run.recipe.layout, networks, numbers), pace, 0)
    x, y = at.stencils.shares
    waves = [np.cos(k + 2 * x + y) for k in range(len(networks.output))]
    move = 1e-6 * np.append(waves, np.ones(len(numbers)))

    def rows(way):
        functions, scalars = np.split(way * move * jacobian.scales, [networks.output.size])
        output = networks.output + functions.reshape(networks.output.shape)
        moved = {k: x + change for (k, x), change in zip(numbers.items(), scalars, strict=True)}
        return jacobian.rows(at.moved_to(networks._replace(output=output), moved))

    expected = jacobian.matrix() @ move
    gaps = ((rows(1) - rows(-1)) / 2 - expected) / (abs(jacobian.matrix()) @ np.abs(move))
    assert np.abs(gaps).max() < 1e-5


@pytest.mark.parametrize("seed", [11, 12])
def test_the_density_is_learned_and_its_errors_are_stated(seed, equations_alone):
    known = suite.draw("two_states_restated", seed).known
    with equations_alone():
        solution = pinn.solve(known.model)
    for name, (true, stated, floor, _) in errors_of(solution, known).items():
        assert true < 1e-4 + floor and not true > max(3 * stated, 1e-6) + floor, name
    assert 0 < data.summary(solution)["residuals"]["kfe"] < 1e-3


def test_a_density_that_is_infinite_on_an_end_has_the_right_mean():
    # x has a beta distribution with the parameters 0.4 and 0.6.
    model = System(
        states=BOX,
        unknowns={"p": 0.0},
        equations={"p": lambda x, p: p - (0.4 - x) / 2},
        drift={"x": lambda p: p, "y": lambda y: -y},
        volatility={"x": lambda x: np.sqrt(x * (1 - x)), "y": 0.5},
        moments={"square": lambda x: x**2},
    )
    solution = pinn.solve(model)
    assert [solution["mean_x"], solution["square"]] == pytest.approx([0.4, 0.28], rel=1e-5)


def test_an_open_end_gets_the_smooth_solution():
    model = System(
        states={"x": (-1.0, 1.0), "y": (-1.0, 1.0)},
        unknowns={"u": 1.0},
        equations={
            "u": lambda x, y, u, u_x, u_y, u_xx, u_yy: (
                x * x + y - x * u_x - y * u_y + 0.02 * u_xx + 0.03 * u_yy - 0.1 * u
            )
        },
        boundaries=dict.fromkeys("xy", ("open", "open")),
    )
    solution = pinn.solve(model)
    exact = (solution["x"] ** 2 + 0.4) / 2.1 + solution["y"] / 1.1
    assert np.abs(solution["u"] - exact).max() < 2e-5


@pytest.mark.parametrize(
    ("equation", "ends", "message"),
    [
        (lambda x, u_xx, u_yy: u_xx + u_yy + np.cos(np.pi * x), "reflect", "singular: u can move"),
        (lambda x, u, u_xx, u_yy: u_xx + u_yy - u + x, "open", "A condition is missing"),
    ],
)
def test_a_missing_condition_is_named(equation, ends, message):
    model = System(
        states=BOX, unknowns={"u": 1.0}, equations={"u": equation}, boundaries={"x": (ends, ends)}
    )
    with pytest.raises(NotConverged, match=message):
        pinn.solve(model)


@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
def test_too_few_points_state_their_error_and_the_advice_says_where():
    known = suite.draw("two_states_restated", 11).known
    run = pinn.Run(known.model, pinn.Settings(width=16, points=30))
    run.train()
    true, stated, *_ = errors_of(run.dataset(), known)["v"]
    assert 1e-5 < true < 3 * stated and "largest for x between" in run.advice()
