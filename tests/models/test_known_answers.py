"""Seeded draws from whole families of declared models, against their closed forms."""

import numpy as np
import pytest

from macropinn import fd, pinn, suite
from macropinn.suite.answers import choices, diffusions, systems
from macropinn.suite.grading import errors_of

ONE_STATE = [family.name for family in diffusions.FAMILIES if family.states == 1]

pytestmark = pytest.mark.filterwarnings("ignore:The answer is weak")


def draw(family, seed):
    return suite.draw(family, seed).known


def assert_the_pinn_is_right_and_says_so(known, limit):
    solution = pinn.solve(known.model, quick=True)
    assert solution.converged
    for name, (error, stated, *_) in errors_of(solution, known).items():
        assert error < min(limit, max(3 * stated, 1e-6)) and stated < 3 * limit, name


def assert_right_and_stated(known, **options):
    for name, (error, stated, *_) in errors_of(fd.solve(known.model, **options), known).items():
        assert error < min(stated, 1e-4), name
        assert stated < max(1e-6, 300 * error), name


@pytest.mark.parametrize("family", ONE_STATE)
def test_the_reference_is_right_and_its_stated_error_holds(family):
    for seed in range(3):
        assert_right_and_stated(draw(family, seed))


@pytest.mark.parametrize("family", [x.name for x in choices.FAMILIES if x.states == 1])
def test_so_it_does_with_controls_regimes_and_prices(family):
    assert_right_and_stated(draw(family, 1))


@pytest.mark.parametrize("family", [family.name for family in systems.FAMILIES])
def test_and_for_systems(family):
    known = draw(family, 1)
    solution = fd.solve(known.model)
    limit = {1: 1e-6, 2: 1e-5}[len(known.model.states)]
    for name, (error, stated, *_) in errors_of(solution, known).items():
        is_unknown = name in (*known.model.unknowns, *known.model.scalars)
        assert error < stated < (limit if is_unknown else 200 * limit), name


@pytest.mark.parametrize(
    "family",
    [
        "growth",
        "far_end",
        pytest.param("coupled", marks=pytest.mark.slow),
        "ergodic",
        "two_boundaries",
    ],
)
@pytest.mark.filterwarnings("ignore:What is assumed at the open end")
def test_the_pinn_of_a_system_is_right(family):
    assert_the_pinn_is_right_and_says_so(draw(family, 1), 1e-3)


@pytest.mark.parametrize("family", [pytest.param("correlated", marks=pytest.mark.slow), "tracking"])
def test_correlation_and_control_in_two_states(family):
    known = draw(family, 1)
    solution = fd.solve(known.model, grid="129x129")
    for name, (error, stated, *_) in errors_of(solution, known).items():
        assert error < (1e-2 if name in known.scalars else min(stated, 1e-2)), name
    assert solution["g"].min() >= 0


@pytest.mark.parametrize(
    "family",
    [
        "births_and_deaths",
        "regimes",
        pytest.param("search_effort", marks=pytest.mark.slow),
        "time_to_exit",
    ],
)
def test_the_general_pinn_is_right(family):
    assert_the_pinn_is_right_and_says_so(draw(family, 1), 2e-3)


@pytest.mark.slow
def test_two_slowly_mixing_states_classically():
    rng = np.random.default_rng(1)
    assert_right_and_stated(diffusions.product(diffusions.wells(rng), diffusions.pareto(rng)))


@pytest.mark.parametrize(
    "family", [*ONE_STATE, pytest.param("two_hard_states", marks=pytest.mark.slow)]
)
def test_the_pinn_is_right(family):
    assert_the_pinn_is_right_and_says_so(draw(family, 1), 1e-3)


@pytest.mark.parametrize("family", ["pareto", "power_utility", "two_hard_states"])
@pytest.mark.usefixtures("no_stated_errors")
def test_a_starved_pinn_does_not_claim_convergence(family):
    known = draw(family, 1)
    with pytest.warns(UserWarning, match="did not converge"):
        solution = pinn.solve(known.model, steps=4, optimizer="adam")
    assert not solution.converged and max(errors_of(solution, known).values()).true > 1e-2


def test_a_weak_pinn_warns_of_its_error():
    known = draw("straddle", 1)
    with pytest.warns(UserWarning, match="did not converge"), pytest.warns(match="PINN is weak"):
        solution = pinn.solve(known.model, steps=4, optimizer="adam")
    assert 1 / 1.5 < solution["v"].relative_uncertainty / errors_of(solution, known)["v"].true < 1.5
