"""A focus, infinite ranges, vectors, and three states or more."""

from pathlib import Path

import numpy as np
import pytest

from macropinn import compare, data, fd, models, pinn, suite
from macropinn.gallery.orchard import orchard
from macropinn.models import Diffusion, InputError, NotConverged, Value, Vector
from macropinn.suite.answers import many, unbounded
from macropinn.suite.grading import errors_of

LINE = (-np.inf, np.inf)


def reverting(**changes):
    parts = {
        "states": {"y": Vector(2, LINE)},
        "focus": {"y": (-1, 1)},
        "drift": {"y": lambda y: -y},
        "volatility": {"y": 0.3},
        "discount": 0.1,
        "payoff": lambda y: (y**2).sum(axis=-1),
    }
    return Diffusion(**parts | changes)


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (x in ("log_wealth", "wealth_from_zero")))
        for x in (family.name for family in unbounded.FAMILIES)
    ],
)
def test_an_infinite_range_is_cut_and_the_stated_error_holds(family):
    known = suite.draw(family, 1).known
    solution = fd.solve(known.model)
    assert errors_of(solution, known)["v"].true < solution["v"].relative_uncertainty < 1e-4


@pytest.mark.parametrize("family", ["dividends", "wealth_from_zero"])
def test_the_pinn_takes_an_infinite_range(family):
    known = suite.draw(family, 1).known
    solution = pinn.solve(known.model, quick=True)
    assert max(errors_of(solution, known).values()).true < 1e-4
    assert solution["v"].relative_uncertainty < 1e-3


def test_a_value_that_is_infinite_is_refused():
    model = Diffusion(
        states={"x": (0, np.inf)},
        focus={"x": (1, 2)},
        drift={"x": lambda x: 0.08 * x},
        volatility={"x": lambda x: 0.1 * x},
        discount=0.05,
        payoff=lambda x: x,
    )
    with pytest.raises(NotConverged, match="outgrows the discount"):
        fd.solve(model)


def test_errors_are_measured_on_the_focus_alone():
    reference = fd.solve(models.by_name("leland").copy_with(focus={"x": (1, 2)}))
    x = reference["x"].to_numpy()
    table = {"x": x, "v": reference["v"].to_numpy() * np.where(x > 2.5, 9, 1.01)}
    assert compare.errors(table, reference)["v"] == pytest.approx(0.01, rel=1e-6)


@pytest.mark.parametrize(("trees", "grid", "limit"), [(2, None, 1e-4), (3, "33x33x33", 1e-2)])
@pytest.mark.filterwarnings("ignore:The answer is weak")
def test_a_small_orchard_is_solved_classically(trees, grid, limit):
    known = suite.draw(f"orchard:{trees}", 1).known
    solution = fd.solve(known.model, grid=grid)
    assert solution["v"].dims == ("y_1", "y_2", "y_3")[:trees] and "g" not in solution
    assert errors_of(solution, known)["v"].true < min(solution["v"].relative_uncertainty, limit)


def test_the_exact_orchard_prices_equal_trees_equally():
    model = orchard(5).replace(mu_first=0.03, sigma_first=0.2)
    assert many.orchard_value(model)(np.zeros((1, 5))) == pytest.approx(1 / 5 / model.rho)


@pytest.mark.usefixtures("no_stated_errors")
@pytest.mark.slow
def test_a_control_in_many_states(tmp_path):
    known = suite.draw("regulator:4", 1).known
    solution = pinn.solve(known.model, quick=True, width=8, checkpoint=tmp_path / "c.npz")
    assert solution.converged and max(errors_of(solution, known).values()).true < 1e-3
    assert solution["y"].dims == ("point", "y_index") and solution["u"].dims == ("point",)
    found = pinn.load(tmp_path / "c.npz", known.model).evaluate(y=solution["y"].to_numpy()[:5])
    assert found["u"] == pytest.approx(solution["u"].to_numpy()[:5])


@pytest.mark.slow
def test_above_three_states_run_reports_the_audit(run):
    assert "pinn.audit" in (done := run("solve orchard")).err and done.status == 2
    assert run("run orchard --grid 20").status == 2
    done = run("run orchard --quick -o out --json")
    solution, exact = data.load("out/pinn.nc"), many.orchard_value(orchard(10))
    truth = exact(solution["y"].to_numpy())
    error = np.linalg.norm(solution["v"] - truth) / np.linalg.norm(truth)
    low, high = done.json["audit"]["interval"]
    assert done.status == 0 and done.json["reference"] is None and low < error < high < 5e-3
    assert solution["v_error"].dims == ("slice", "slice_point")
    assert "the audit puts the error of v at" in Path("out/report.html").read_text()
    assert run("export out/pinn.nc -o table.csv").status == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"focus": {}}, "needs a finite range, or else a focus"),
        ({"focus": {"y": (0, np.inf)}}, "needs a finite range"),
        ({"focus": {"y": (-1, 1), "z": (0, 1)}}, "state in focus"),
        ({"states": {"y": Vector(2, (0, 1))}}, "leaves the range"),
        ({"states": {"y": Vector(0, LINE)}}, "size of the Vector y"),
        ({"states": {"y": Vector(10**6, LINE)}}, "at most 200"),
        ({"boundaries": {"y": ("reflect", Value(0))}}, "a condition at infinity"),
        ({"payoff": lambda y: y**2}, "payoff"),
        ({"volatility": {"y": np.ones(3)}}, r"volatility\['y_1'\] returned shape"),
        (
            {
                "states": {"y": Vector(3, LINE)},
                "correlation": dict.fromkeys(
                    [("y_1", "y_2"), ("y_1", "y_3"), ("y_2", "y_3")], -0.9
                ),
            },
            "not positive semi-definite",
        ),
    ],
)
def test_a_bad_declaration_gets_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        fd.solve(reverting(**changes))


@pytest.mark.slow
def test_a_cut_too_deep_for_the_controls_gives_way_to_a_nearer_one():
    known = suite.draw("wealth_from_zero", 7001).known
    solution = fd.solve(known.model)
    assert errors_of(solution, known)["v"].true < solution["v"].relative_uncertainty < 1e-3
