"""Seeded draws from whole families of declared models, against their closed forms."""

import known_answers
import known_choices
import known_systems
import numpy as np
import pytest
from known_answers import draw, errors_of

from macropinn import data, fd, pinn

ONE_STATE = [family for family in known_answers.FAMILIES if not family.startswith("two_")]
IN_A_PLANE = ["correlated", "tracking"]

pytestmark = pytest.mark.filterwarnings("ignore:The answer is weak")


def stated_errors(solution, known):
    return data.field_uncertainty_of(solution) | {
        name: solution[name].uncertainty / abs(truth) for name, truth in known.scalars.items()
    }


def assert_the_pinn_is_right_and_says_so(known, limit):
    stated = stated_errors(solution := pinn.solve(known.model, quick=True), known)
    assert solution.converged
    for name, error in errors_of(solution, known).items():
        assert error < min(limit, max(3 * stated[name], 1e-6)) and stated[name] < 3 * limit, name


def assert_right_and_stated(known, **options):
    stated = stated_errors(solution := fd.solve(known.model, **options), known)
    for name, error in errors_of(solution, known).items():
        assert error < min(stated[name], 1e-4), name
        assert stated[name] < max(1e-6, 300 * error), name


@pytest.mark.parametrize("family", ONE_STATE)
def test_the_reference_is_right_and_its_stated_error_holds(family):
    for seed in range(3):
        assert_right_and_stated(draw(family, seed))


@pytest.mark.parametrize("family", [x for x in known_choices.FAMILIES if x not in IN_A_PLANE])
def test_so_it_does_with_controls_regimes_and_prices(family):
    assert_right_and_stated(known_choices.draw(family, 1))


@pytest.mark.parametrize("family", known_systems.FAMILIES)
def test_and_for_systems(family):
    known = known_systems.draw(family, 1)
    solution = fd.solve(known.model)
    stated, limit = stated_errors(solution, known), {1: 1e-6, 2: 1e-5}[len(known.model.states)]
    for name, error in errors_of(solution, known).items():
        is_unknown = name in (*known.model.unknowns, *known.model.scalars)
        assert error < stated[name] < (limit if is_unknown else 200 * limit), name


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
    assert_the_pinn_is_right_and_says_so(known_systems.draw(family, 1), 1e-3)


@pytest.mark.parametrize("family", [pytest.param("correlated", marks=pytest.mark.slow), "tracking"])
def test_correlation_and_control_in_two_states(family):
    known = known_choices.draw(family, 1)
    solution = fd.solve(known.model, grid="129x129")
    stated = data.field_uncertainty_of(solution)
    for name, error in errors_of(solution, known).items():
        assert error < min(stated.get(name, 1), 1e-2), name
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
    assert_the_pinn_is_right_and_says_so(known_choices.draw(family, 1), 2e-3)


@pytest.mark.slow
def test_two_slowly_mixing_states_classically():
    rng = np.random.default_rng(1)
    assert_right_and_stated(
        known_answers._product(known_answers.wells(rng), known_answers.pareto(rng))
    )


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
    assert not solution.converged and max(errors_of(solution, known).values()) > 1e-2


def test_a_weak_pinn_warns_of_its_error():
    known = draw("straddle", 1)
    with pytest.warns(UserWarning, match="did not converge"), pytest.warns(match="PINN is weak"):
        solution = pinn.solve(known.model, steps=4, optimizer="adam")
    assert 1 / 1.5 < solution["v"].relative_uncertainty / errors_of(solution, known)["v"] < 1.5
