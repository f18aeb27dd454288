"""Seeded draws from whole families of declared models, against their closed forms."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from macropinn import data, fd, pinn

KNOWN = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/known_answers.py"))
draw, errors_of = KNOWN["draw"], KNOWN["errors_of"]
ONE_STATE = [family for family in KNOWN["FAMILIES"] if not family.startswith("two_")]

pytestmark = pytest.mark.filterwarnings("ignore:The answer is weak")


def assert_right_and_stated(known, **options):
    solution = fd.solve(known.model, **options)
    stated = data.field_uncertainty_of(solution) | {
        name: solution[name].uncertainty / abs(truth) for name, truth in known.scalars.items()
    }
    for name, error in errors_of(solution, known).items():
        assert error < min(stated[name], 1e-4), name
        assert stated[name] < max(1e-6, 300 * error), name


@pytest.mark.parametrize("family", ONE_STATE)
def test_the_reference_is_right_and_its_stated_error_holds(family):
    for seed in range(3):
        assert_right_and_stated(draw(family, seed))


def test_two_slowly_mixing_states_classically():
    rng = np.random.default_rng(1)
    assert_right_and_stated(KNOWN["_product"](KNOWN["wells"](rng), KNOWN["pareto"](rng)))


@pytest.mark.parametrize("family", [*ONE_STATE, "two_hard_states"])
def test_the_pinn_is_right(family):
    known = draw(family, 1)
    solution = pinn.solve(known.model, quick=True)
    assert solution.converged and max(errors_of(solution, known).values()) < 1e-3


@pytest.mark.parametrize("family", ["pareto", "power_utility", "straddle", "two_hard_states"])
def test_a_starved_pinn_does_not_claim_convergence(family):
    known = draw(family, 1)
    with pytest.warns(UserWarning, match="did not converge"):
        solution = pinn.solve(known.model, steps=4, optimizer="adam")
    assert not solution.converged and max(errors_of(solution, known).values()) > 1e-2
