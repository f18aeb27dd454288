"""The families, their known answers, and the spellings of a model."""

import numpy as np
import pytest

from macropinn import compare, fd, suite
from macropinn.models import InputError
from macropinn.problem import fingerprint
from macropinn.suite import spellings
from macropinn.suite.answers import option_prices
from macropinn.suite.grading import errors_of

FAMILIES = suite.families()
LONG = ["brunnermeier_sannikov", "plane", "space", "heston_put"]

pytestmark = pytest.mark.filterwarnings(
    "ignore::macropinn.models.MacropinnWarning", "ignore:Casting complex values"
)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in LONG or "our own" in x.known_by))
        for name, x in FAMILIES.items()
        if name != "probabilities_as_rates"
    ],
)
def test_a_draw_is_what_its_family_says_and_its_truth_is_graded_right(name):
    family, case = FAMILIES[name], suite.draw(name, seed=2)
    assert (case.model.kind, len(case.model.outline.continuous)) == (family.kind, family.states)
    assert case.truth.known_by == family.known_by
    found = errors_of(case.truth, case.known)
    assert bool(found) == family.has_solution
    assert all(x.true < 1e-4 for x in found.values()), found
    for spelling in spellings.suited_to(case.model):
        assert spellings.restated(case.known, spelling, 2).model.kind == family.kind


def test_a_draw_that_is_bad_input_is_refused_when_it_is_declared():
    with pytest.raises(InputError, match="probabilities"):
        _ = suite.draw("probabilities_as_rates", seed=2).model


def test_a_seed_gives_one_model_and_another_seed_another():
    first, again, other = (suite.draw("wells", seed).model.fingerprint() for seed in (3, 3, 4))
    assert first == again != other


def test_the_truth_is_a_reference_for_compare():
    case = suite.draw("leland", seed=3)
    found = compare.errors(fd.solve(case.model), case.truth)
    assert {"v", "g_c", "exit_threshold", "mass"} <= found.keys() and max(found.values()) < 1e-5
    wrong = compare.errors(lambda x: 1.01 * case.known.v(x), case.truth)
    assert wrong["v"] == pytest.approx(0.01, rel=1e-6)


def test_only_our_own_finer_solve_and_invariants_are_not_independent():
    assert {name for name, x in FAMILIES.items() if not x.is_independent} == {
        *("aiyagari_transition", "huggett_transition", "hopenhayn_transition", "bankruptcy"),
        *("two_assets", "two_assets_no_floor"),
    }
    assert set(suite.QUICK) < FAMILIES.keys()


def test_the_american_put_has_its_published_value():
    price = option_prices.american_put(40, 0.06, 0.2, 1)
    assert price(np.array(1.0), np.array(36.0)) == pytest.approx(4.48667, rel=2e-6)


SPELLED = [
    # Exit, entry and a slope; controls; two thresholds; a point of entry; prices and regimes.
    *((x, y) for x in ("leland", "merton") for y in suite.SPELLINGS if y != "idle_state"),
    *(("straddle", y) for y in ("mirrored", "idle_state")),
    *(("births_and_deaths", y) for y in ("time_units", "constant_added", "mirrored", "idle_state")),
    *(("huggett", y) for y in ("mirrored", "time_units")),
    *(("hopenhayn", y) for y in ("constant_added", "state_units")),
    *((x, y) for x in ("cash", "european") for y in list(suite.SPELLINGS)[4:]),
    *(("regimes_transition", y) for y in ("time_units", "mirrored")),
    ("orchard:2", "state_units"),
]


@pytest.mark.parametrize(("name", "spelling"), SPELLED)
def test_a_spelling_has_the_answer_that_is_claimed_for_it(name, spelling):
    plain, case = suite.draw(name, 1), suite.draw(name, 1, spelling)
    assert case.model.fingerprint() != plain.model.fingerprint()
    found = errors_of(fd.solve(case.model), case.known)
    assert max(found.values()).true < (2e-3 if case.known.series else 1e-4), found


@pytest.mark.parametrize("spelling", ["payoff_units", "mirrored"])
def test_a_system_in_other_units_is_still_traced(spelling):
    assert not fingerprint.untraced(suite.draw("brunnermeier_sannikov", 1, spelling).model)


def test_successive_seeds_go_through_every_spelling():
    picked = [suite.draw("wells", seed).respelled().spelling for seed in range(9)]
    assert sorted(picked) == sorted(suite.SPELLINGS)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("wels",), "Did you mean 'wells'"),
        (("wells", -1), "seed = -1"),
        (("wells:3",), "fixed number of states"),
        (("orchard:many",), "number of states of orchard"),
        (("wells", 0, "upside_down"), "Unknown spelling"),
        (("cash", 0, "idle_control"), "cannot be spelled as idle_control"),
    ],
)
def test_a_bad_draw_gets_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        _ = suite.draw(*arguments).model


def test_no_family_hides_another_of_its_name():
    assert len(FAMILIES) == sum(len(module.FAMILIES) for module in suite.catalog._MODULES)
