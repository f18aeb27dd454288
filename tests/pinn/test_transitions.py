import runpy

import numpy as np
import pytest

from macropinn import compare, data, fd, models, pinn, suite
from macropinn.numerics.clock import Clock
from macropinn.pinn.recipe.dates.calendar import Calendar
from macropinn.problem import lower
from macropinn.problem.landmarks import timeline_of
from macropinn.suite.answers.options import european
from macropinn.suite.grading import errors_of

slow = pytest.mark.slow


def errors(family, seed, **options):
    known = suite.draw(family, seed).known
    return errors_of(pinn.solve(known.model, **options), known)


@pytest.mark.parametrize(
    ("family", "limit"),
    [
        pytest.param("european", 1e-3, id="a kink or a jump at the last date"),
        pytest.param("put_plus_a_constant", 1e-4, id="one exit boundary that moves"),
        pytest.param("negative_rate", 1e-4, id="exit that never pays"),
        pytest.param("merton_transition", 1e-3, id="a control that reads v_aa"),
    ],
)
def test_a_value_over_time_is_right_and_says_so(family, limit):
    for name, (true, stated, *_) in errors(family, 3, quick=True).items():
        assert true < limit and (true < 3 * stated or true == 0), name


def test_a_european_option_is_evaluated_between_its_dates():
    # This share is so volatile that it sinks to zero, and has no density to start from.
    known = european(np.random.default_rng(2), "put")
    (run := pinn.Run(known.model, pinn.Settings(quick=True))).train()
    at = {"t": 0.1, "s": np.mean(known.model.outline.box["s"])}
    assert run.evaluate(**at)["v"] == pytest.approx(known.v(**at), rel=1e-3)


def test_prices_clear_along_a_path(root):
    model = runpy.run_path(str(root / "tests/fixtures/declared.py"))["transition_with_prices"]
    network = pinn.solve(model, quick=True)
    found = compare.errors(network, fd.solve(model))
    assert found["p_response"] < 3e-3 and found["v"] < 1e-4
    assert found["p_response"] / 3 < network["p"].response_uncertainty < 1e-2


@pytest.mark.parametrize("order", [3, 4])
def test_the_backward_differences_are_exact_for_a_polynomial_of_their_order(order):
    calendar = Calendar(Clock(timeline_of(lower(suite.draw("turnover", 2).model))), 30, order, True)
    period, dates = calendar.periods[-1], calendar.dates
    for way, places in ((1, period[: -order - 1]), (-1, period[order + 1 :])):
        for k in places:
            pace, others, weights = calendar.difference(k, way)
            change = pace * dates[k] ** order - weights @ dates[others] ** order
            assert change == pytest.approx(-way * order * dates[k] ** (order - 1), rel=1e-6)


@slow
@pytest.mark.parametrize("family", ["turnover", "market"])
def test_the_networks_meet_the_formulas(family):
    for true, stated, *_ in errors(family, 7).values():
        assert true < 2e-3 and true < 2 * stated


@slow
@pytest.mark.filterwarnings("ignore:.*weak")
@pytest.mark.parametrize(
    ("name", "quantity", "limit"),
    [("american_put", "v", 1e-5), ("aiyagari_shock", "wealth_response", 0.01)],
)
def test_both_methods_agree_on_the_gallery(name, quantity, limit):
    network = pinn.solve(model := models.by_name(name))
    assert compare.errors(network, fd.solve(model))[quantity] < limit
    assert not any("horizon" in x for x in data.summary(network)["warnings"])
