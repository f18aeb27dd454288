"""A `System`: what it takes, and each way in which it is refused."""

import math

import numpy as np
import pytest
from scipy.special import erf

from macropinn import data, fd, models, pinn
from macropinn.models import InputError, NotConverged, System

AT_ZERO = {"u": lambda u: u}


def system(**changes):
    """u'' = u - x, with u(0) = 0 and no slope at one: u = x - sinh(x) / cosh(1)."""
    plain = {
        "states": {"x": (0, 1)},
        "unknowns": {"u": 1.0},
        "equations": {"u": lambda x, u, u_xx: u_xx - u + x},
        "boundaries": {"x": (AT_ZERO, "reflect")},
    }
    return System(**plain | changes)


def gap(solution, exact, name="u"):
    return float(abs(solution[name] - exact(solution["x"])).max())


@pytest.mark.parametrize(
    "equation",
    [
        lambda x, u, u_xx: 1e6 * (u - u_xx - x),
        lambda x, u, u_xx: erf(u_xx - u + x),
        lambda x, u, u_xx: np.interp(u_xx - u + x, [-1e6, 1e6], [-1e6, 1e6]),
        lambda x, u, u_xx: np.where(u > 5, np.sqrt(u - 5), u_xx) - np.clip(u, -9, 9) + x,
    ],
)
def test_an_equation_may_have_any_sign_and_use_any_of_numpy(equation):
    model = system(equations={"u": equation}, unknowns={"u": lambda x: x / (4 + x.max() / 1e3)})
    assert gap(fd.solve(model), lambda x: x - np.sinh(x) / np.cosh(1)) < 1e-8


@pytest.mark.usefixtures("no_stated_errors")
@pytest.mark.slow
def test_conditions_call_functions_derivatives_and_definitions_at_any_point():
    model = system(
        scalars={"top": 0.2, "half": 0.5, "mean": 0.0},
        define={"twice": lambda u: 2 * u, "double": lambda top: 2 * top},
        conditions={
            "end": lambda twice, double: twice(1) - double,
            "slope": lambda u_x, half: math.log(2 * u_x(half) / u_x(0)),
            "average": lambda u, mean: u(np.array([0, 1])).mean() - mean,
        },
    )
    top, half = 1 - np.tanh(1), np.arccosh((1 + np.cosh(1)) / 2)
    for solution in (fd.solve(model), pinn.solve(model, quick=True, points=100)):
        found = data.scalars_of(solution)
        exact = {"top": top, "half": half, "mean": top / 2, "double": 2 * top}
        assert found == pytest.approx(exact, rel=1e-4) and solution["twice"].dims == ("x",)
        assert "declares no moments" in solution.missing_density


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"unknowns": {"u": 1, "w": 1}}, r"unknowns are 2 \[u, w\], and its equations 1"),
        ({"equations": {"uu": lambda u: u}}, "Did you mean 'u'"),
        ({"scalars": {"a": 1}}, r"scalars are 1 \[a\], and its conditions 0"),
        ({"scalars": {"a": 1}, "conditions": {"c": lambda u: u(0)}}, "a is in no equation"),
        ({"equations": {"u": lambda u_xxx: u_xxx}}, "Did you mean 'u_xx'"),
        ({"equations": {"u": lambda x: x}}, "takes no unknown"),
        ({"parameters": {"u_x": 1}}, "'u_x' is used twice"),
        ({"define": {"g": lambda u: u}}, "the result needs that name"),
        ({"boundaries": {"x": ({"u": 0.0}, "open")}}, "must be a residual"),
        ({"boundaries": {"x": ("absorb", "open")}}, "Valid: reflect, open"),
        ({"states": dict.fromkeys("xyz", (0, 1))}, "one or two states"),
        ({"moments": {"m": lambda u: u}}, "give a drift"),
        ({"unknowns": {"u": lambda u_x: u_x}}, "depends on u_x"),
        (
            {
                "states": {"x": (1, lambda a: a)},
                "scalars": {"a": 0.5},
                "conditions": {"c": lambda u: u(1)},
            },
            r"at the guess it has \(1, 0.5\)",
        ),
    ],
)
def test_a_bad_declaration_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        system(**changes)


def asking(condition):
    return system(scalars={"a": 0.5}, conditions={"c": condition})


@pytest.mark.parametrize("method", [fd, pinn])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            system(
                define={"root": lambda u: np.sqrt(u - 2), "more": lambda root: root + 1},
                equations={"u": lambda u_xx, more: u_xx - more},
            ),
            r"equations\['u'\] is not finite at x = 0.005: define\['root'\] is nan",
        ),
        (
            models.by_name("he_krishnamurthy").copy_with(boundaries={"x": ("open", "open")}),
            r"at x = 0: define\['alpha'\] is inf. Give a residual for that end",
        ),
        (system(equations={"u": lambda u, u_xx: u_xx - math.exp(u)}), "Write np.exp"),
        (system(equations={"u": lambda u, u_xx: u_xx - u + u.mean()}), "mixes the points"),
        (asking(lambda u, a: u - a), "call each function at a point"),
        (asking(lambda u, a: u(a, a)), "calls u with 2 values"),
        (asking(lambda u, a: u(2) - a), "at x = 2"),
    ],
)
def test_a_fault_at_the_guess_is_named_before_any_solve(method, model, message):
    with pytest.raises(InputError, match=message):
        method.solve(model)


NO_SOLUTIONS = {
    "outside": (asking(lambda u, a: u(a) + 0.1), "root is outside the box"),
    "crossing": (models.by_name("contract").replace(L=110), "ends of w cross|A range runs away"),
    "only slopes": (
        system(equations={"u": lambda x, u_xx: u_xx - np.cos(np.pi * x)}, boundaries={}),
        "Jacobian is singular: u can move",
    ),
    "repeated": (
        system(
            equations={"u": lambda u, u_xx, a: u_xx - u + a},
            scalars={"a": 1.0},
            conditions={"again": lambda u: u(0)},
        ),
        "Jacobian is singular: u and a",
    ),
    "open": (system(boundaries={"x": (AT_ZERO, "open")}), "A condition is missing"),
}


@pytest.mark.parametrize("method", [fd, pinn])
@pytest.mark.parametrize("case", NO_SOLUTIONS)
def test_a_small_residual_is_not_enough(method, case):
    model, message = NO_SOLUTIONS[case]
    with pytest.raises(NotConverged, match=message) as caught:
        method.solve(model)
    assert caught.value.result is None


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            system(scalars={"a": 1.001}, conditions={"c": lambda a: (a - 0.9) * (a - 1.1)}),
            "changes with the guess",
        ),
        (system(equations={"u": lambda x, u_xx: x**3 * u_xx + 1}), "keeps moving"),
        (
            system(
                equations={"u": lambda u, u_x: u_x - u - 1}, boundaries={"x": (AT_ZERO, AT_ZERO)}
            ),
            "one condition too many",
        ),
        (
            system(
                equations={"u": lambda u, u_xx: u_xx + 5 * np.exp(u)},
                boundaries={"x": (AT_ZERO, AT_ZERO)},
            ),
            "found no solution",
        ),
    ],
)
def test_an_answer_that_will_not_stay_is_refused(model, message):
    with pytest.raises(NotConverged, match=message) as caught:
        fd.solve(model)
    assert caught.value.result is None


@pytest.mark.parametrize("size", [1e-15, 1e9])
@pytest.mark.parametrize("method", [fd, pinn])
@pytest.mark.usefixtures("no_stated_errors")
def test_units_do_not_matter(method, size):
    equations = {"u": lambda x, u, u_xx: u_xx - u - u**2 / size + size * x}
    solution, unit = (
        solve(system(unknowns={"u": x}, equations=y))
        for solve, x, y in (
            (method.solve, size, equations),
            (fd.solve, 1.0, {"u": lambda x, u, u_xx: u_xx - u - u**2 + x}),
        )
    )
    assert float(solution["u"][-1] / unit["u"][-1]) == pytest.approx(size, rel=1e-5, abs=0)


def test_a_given_grid_is_kept_and_a_tolerance_is_met():
    model, exact = system(), lambda x: x - np.sinh(x) / np.cosh(1)
    assert (coarse := fd.solve(model, grid=400)).sizes["x"] == 400 and gap(coarse, exact) < 1e-9
    assert fd.solve(model, tolerance=2e-9)["u"].relative_uncertainty <= 2e-9
    with pytest.raises(InputError, match="past the limit"):
        fd.solve(model, grid=10**7)


def test_an_infinite_density_far_from_zero_keeps_its_nodes_apart():
    model = System(
        states={"x": (1000, 1001)},
        unknowns={"u": 0.0},
        equations={"u": lambda x, u: u - x},
        drift={"x": lambda x: (1000.5 - x) * 0.7},
        volatility={"x": lambda x: np.sqrt((x - 1000) * (1001 - x))},
        moments={"square": lambda u: (u - 1000.5) ** 2},
    )
    solution = fd.solve(model)
    assert (np.diff(solution["x"]) > 0).all()
    assert float(solution["square"]) == pytest.approx(1 / (4 * (2 * 0.7 + 1)), rel=1e-4)


def test_the_density_of_two_correlated_states_agrees_with_its_closed_form_and_with_paths():
    model = System(
        states={"x": (-3, 3), "y": (-3, 3)},
        unknowns={"u": 0.0},
        equations={
            "u": lambda x, y, u, u_x, u_y, u_xx, u_yx, u_yy: (
                x * y - x * u_x - 2 * y * u_y + (u_xx + u_yy) / 8 - 0.2 * u_yx - u
            )
        },
        boundaries={"x": ("open", "open"), "y": ("open", "open")},
        drift={"x": lambda x: -x, "y": lambda y: -2 * y},
        volatility={"x": 0.5, "y": -0.5},
        correlation={("y", "x"): 0.8},
        moments={"product": lambda x, y: x * y},
    )
    solution = fd.solve(model)
    assert float(abs(solution["u"] - solution.x * solution.y / 4 + 0.05).max()) < 1e-7
    assert abs(solution["product"] + 0.2 / 3) < solution["product"].uncertainty < 1e-4
    simulated = fd.simulate(solution, paths=1000)["product"]
    assert abs(simulated + 0.2 / 3) < 4 * simulated.standard_error + 2 * simulated.time_step_bias
