"""A small test of the PINN's accuracy on each path that test_known_answers.py leaves out."""

import pytest

from macropinn import compare, estimate, fd, models, pinn, suite
from macropinn.suite.grading import errors_of

pytestmark = pytest.mark.filterwarnings("ignore:The PINN is weak")


@pytest.mark.parametrize(
    ("family", "limits"),
    [
        pytest.param("merton", {"v": 1e-4, "c": 1e-3, "share": 1e-3, "g_c": 1e-3}, id="a control"),
        pytest.param("huggett", {"v": 3e-4, "r": 1e-3, "wealth_squared": 1e-2}, id="real prices"),
        pytest.param("two_states", {"v": 1e-3, "g_c": 1e-3}, id="a density in two states"),
        pytest.param("waves:4", {"v": 1e-3}, id="four states"),
        pytest.param(
            "turnover",
            {"v": 1e-3, "mass_response": 2e-2, "mean_x_response": 2e-2},
            id="a transition with a density",
        ),
    ],
)
def test_the_pinn_meets_the_known_answer(family, limits, equations_alone):
    case = suite.draw(family, seed=1)
    model = case.model
    with equations_alone():
        solution = pinn.solve(model, quick=True)
    found = errors_of(solution, case.known)
    for name, limit in limits.items():
        assert found[name].true < min(limit, max(3 * found[name].stated, 1e-6)), name


def test_at_a_borrowing_limit_the_pinn_meets_the_reference(equations_alone):
    households = models.by_name("huggett").agents.replace(r=0.03)
    with equations_alone():
        solution = pinn.solve(households, quick=True)
    found = compare.errors(solution, reference := fd.solve(households))
    assert reference["mass_at_a_min"] > 0.01
    assert found["v"] < 1e-4 and max(found[x] for x in ("c", "g_c", "mass_at_a_min")) < 2e-3


@pytest.mark.usefixtures("no_stated_errors")
def test_a_search_over_trainings_recovers_a_parameter():
    leland = models.by_name("leland")
    targets = {"exit_threshold": fd.scalars(leland.replace(volatility=0.3))["exit_threshold"]}
    found = estimate.summary(estimate.fit(leland, "volatility", targets, method="pinn", quick=True))
    assert found["converged"] and found["estimates"]["volatility"] == pytest.approx(0.3, rel=3e-4)
