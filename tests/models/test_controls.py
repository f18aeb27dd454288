"""Controls, regimes and constraints: invariants, and the cause of each kind of bad input."""

import numpy as np
import pytest

from macropinn import compare, data, fd, pinn
from macropinn.models import Control, Diffusion, InputError, Point, Regimes, Slope, Value

pytestmark = pytest.mark.filterwarnings("ignore:The answer is weak")

INCOME = Regimes([0.5, 1.5], [[0, 0.4], [0.6, 0]])
CONSUMPTION = Control(low=0, rule=lambda v_a: v_a**-0.5)


def saver(**changes):
    parts = {
        "states": {"a": (-0.5, 20), "z": INCOME},
        "controls": {"c": CONSUMPTION},
        "drift": {"a": lambda a, z, c: z + 0.03 * a - c},
        "payoff": lambda c: -1 / c,
        "discount": 0.05,
        "boundaries": {"a": ("constrain", "constrain")},
        "moments": {"spent": lambda c: c, "marginal": lambda v_a, c: v_a * c**2},
    }
    return Diffusion(**parts | changes)


def worker(c, hours):
    return saver(
        controls={"c": c, "hours": hours},
        drift={"a": lambda a, z, c, hours: z * hours + 0.03 * a - c},
        payoff=lambda c, hours: -1 / c - hours**3 / 3,
        moments={},
    )


def plane(correlation, **changes):
    """Its value is x y."""
    parts = {
        "states": {"x": (0, 1), "y": (0, 1)},
        "volatility": {"x": 0.5, "y": lambda x: 0.1 + 0.4 * x},
        "correlation": {("y", "x"): correlation},
        "payoff": lambda x, y: 0.1 * x * y - correlation * 0.5 * (0.1 + 0.4 * x),
        "discount": 0.1,
        "boundaries": {"x": (Value(lambda x, y: x * y),) * 2, "y": (Slope(lambda x: x),) * 2},
    }
    return Diffusion(**parts | changes)


@pytest.fixture(scope="module")
def solved():
    return fd.solve(saver())


def test_the_budget_holds_and_the_atom_is_in_g(solved):
    found, g = data.scalars_of(solved), solved["g"]
    assert found["mean_z"] == pytest.approx(0.9) and found["marginal"] == pytest.approx(1, abs=2e-3)
    assert found["spent"] == pytest.approx(0.9 + 0.03 * found["mean_a"], rel=1e-6)
    assert g.integrate("a").values == pytest.approx([0.6, 0.4], rel=1e-4) and g.min() >= 0
    assert solved["c"][0, 0] == pytest.approx(0.5 - 0.015) and found["mass_at_a_min"] > 0.01
    assert solved["g_c"][0, -1] == pytest.approx(found["mass_at_a_min"], rel=0.02)
    assert solved["g_c"][-1].values == pytest.approx([0.6, 1], rel=1e-4)


def test_a_moment_sees_the_atom_on_its_end(solved):
    found = fd.scalars(saver(moments={"constrained": lambda a: a <= -0.5}))
    assert found["constrained"] == pytest.approx(float(solved["mass_at_a_min"]), rel=0.02)


def test_the_order_of_states_and_of_regimes_changes_nothing(solved):
    states = {"z": Regimes([1.5, 0.5], [[-0.6, 0.6], [0.4, -0.4]]), "a": (-0.5, 20)}
    other = fd.solve(saver(states=states))
    assert other["v"].dims == ("z", "a") and list(other["z"]) == [0.5, 1.5]
    assert max(compare.errors(other, solved).values()) < 1e-7


def test_two_states_of_regimes_are_their_product(solved):
    states = {"a": (-0.5, 20), "z": INCOME, "mood": Regimes([0, 1], [[0, 1], [3, 0]])}
    found = fd.scalars(saver(states=states))
    assert found["mean_mood"] == pytest.approx(0.25)
    assert found["mean_a"] == pytest.approx(float(solved["mean_a"]), rel=1e-5)


@pytest.mark.parametrize("ruled", [(False, False), (True, False)])
def test_a_numerical_maximum_agrees_with_the_rules(ruled):
    controls = CONSUMPTION, Control(low=0, rule=lambda v_a, z: (z * v_a) ** 0.5)
    plain = (x if keep else Control(low=0) for x, keep in zip(controls, ruled, strict=True))
    one, other = (fd.solve(worker(*each), grid=257) for each in (controls, plain))
    assert max(compare.errors(one, other).values()) < 1e-5


def test_two_constrained_savers_side_by_side_add_up():
    """Both states are controlled and have no volatility, so each may have to stand still."""

    def savers(states):
        controls = {"c": CONSUMPTION, "d": Control(low=0, rule=lambda v_b: v_b**-0.5)}
        drift = {"a": lambda a, c: 1 + 0.02 * a - c, "b": lambda b, d: 1 + 0.02 * b - d}
        return Diffusion(
            states=dict.fromkeys(states, (0, 3)),
            controls=dict(list(controls.items())[: len(states)]),
            drift={x: drift[x] for x in states},
            payoff=(lambda c, d: -1 / c - 1 / d) if "b" in states else lambda c: -1 / c,
            discount=0.05,
            boundaries=dict.fromkeys(states, ("constrain", "constrain")),
        )

    one, both = fd.solve(savers("a"))["v"], fd.solve(savers("ab"), grid=(33, 33))["v"]
    parts = one.interp(a=both["a"]).values[:, None] + one.interp(a=both["b"].values).values
    assert both.values == pytest.approx(parts, rel=2e-3)


def test_a_bounded_linear_control_is_bang_bang():
    """Dividends at a bounded rate are paid in full where v_x is below one."""
    model = Diffusion(
        states={"x": (0, 12)},
        controls={"d": Control(0, 1)},
        drift={"x": lambda d: 0.3 - d},
        volatility={"x": 0.5},
        payoff=lambda d: d,
        discount=0.1,
        boundaries={"x": ("absorb", Slope(0))},
    )
    solution = fd.solve(model, grid=2049)
    paying, slope = solution["d"].values, solution["v"].differentiate("x").values
    assert set(paying) == {0, 1} and slope[np.argmax(paying)] == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize("correlation", [-0.95, 0.4, 1.0])
def test_correlated_shocks_on_uneven_cells(correlation):
    solution = fd.solve(plane(correlation, entry=Point({"x": 0.4, "y": 0.5})), grid="65x65")
    error = abs(solution["v"] - solution["x"] * solution["y"]).max()
    assert error < (2e-2 if correlation == 1 else 1e-3) and solution["g"].min() >= 0
    assert data.summary(solution)["residuals"]["mass_balance"] < 1e-9


def test_simulated_households_with_births_and_deaths_agree_with_g():
    solution = fd.solve(saver(death=0.05, entry=Point({"a": 0, "z": 0.5}, rate=0.1)))
    assert solution["mass"] == pytest.approx(2)
    simulation = fd.simulate(solution, paths=1500)
    for name in ("mass", "mean_a", "mean_z", "spent"):
        allowed = 4 * simulation[name].standard_error + simulation[name].time_step_bias
        assert abs(simulation[name] - solution[name]) < allowed < 0.15 * abs(solution[name])


def test_wealth_at_the_upper_wall_and_a_deserted_regime_are_warned_of():
    with pytest.warns(UserWarning, match="piles up at the wall a = 1, .* box decides"):
        assert fd.solve(saver(states={"a": (-0.5, 1), "z": INCOME}))["mass_at_a_max"] > 0.01
    with pytest.warns(UserWarning, match="z = 0.5 is never reached again"):
        fd.solve(
            saver(states={"a": (-0.5, 20), "z": Regimes([0.5, 1.5], [[0, 1], [0, 0]])}), grid=65
        )


def with_rates(rates, values=(0.5, 1.5)):
    return saver(states={"a": (-0.5, 20), "z": Regimes(values, rates)})


BAD = {
    "rule for c does not maximise": lambda: saver(
        controls={"c": Control(low=0, rule=lambda v_a: 1.02 * v_a**-0.5)}
    ),
    "no maximum .* Bound c": lambda: saver(controls={"c": Control(low=0)}, payoff=lambda c: c),
    '"constrain" may be meant': lambda: saver(boundaries={}),
    "that cut reflects, and c may exploit its push": lambda: Diffusion(
        states={"k": (0, np.inf), "z": (0, 2)},
        focus={"k": (1, 5)},
        controls={"c": Control(low=0, rule=lambda v_k: v_k**-0.5)},
        drift={"k": lambda k, z, c: z * k**0.3 - 0.05 * k - c, "z": lambda z: 1 - z},
        volatility={"z": 0.2},
        payoff=lambda c: -1 / c,
        discount=0.05,
    ),
    "No control keeps a inside at a = -20": lambda: saver(states={"a": (-20, 20), "z": INCOME}),
    "keeps a inside .* volatility": lambda: saver(volatility={"a": 0.1}),
    "rates.0..1. is -1.0. A rate cannot be negative": lambda: with_rates([[0, -1], [1, 0]]),
    "at a = .* A rate cannot be negative": lambda: with_rates([[0, lambda a: a], [1, 0]]),
    "never reach each other": lambda: with_rates([[0, 0], [0, 0]]),
    "2 rows of 2": lambda: with_rates([[0, 1]]),
    "must be finite and differ": lambda: with_rates([[0, 1], [1, 0]], (1, 1)),
    "not positive semi-definite": lambda: plane(1.2),
    "pair of two states": lambda: plane(0.2).copy_with(correlation={("x", "x"): 0.1}),
    "empty range": lambda: saver(controls={"c": Control(low=1, high=lambda a: a)}),
    "control d moves nothing": lambda: saver(controls={"c": CONSUMPTION, "d": Control()}),
    "payoff depends on v_a": lambda: saver(payoff=lambda v_a: v_a),
    "continuous state, and entry lacks a": lambda: saver(entry=Point({"z": 0.5})),
    "lacks z, whose moves depend": lambda: with_rates([[0, lambda a: a**2], [1, 0]]).copy_with(
        entry=Point({"a": 0})
    ),
    "entry is an empty list": lambda: saver(entry=[]),
    "none of its regimes": lambda: saver(entry=Point({"a": 0, "z": 1})),
    "discount = 0.0 is out of range": lambda: saver(discount=0),
    "v is not finite": lambda: Diffusion(
        states={"x": (0, 1)},
        drift={"x": 1.0},
        payoff=1,
        discount=0,
        boundaries={"x": ("absorb", "reflect")},
    ),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_gets_its_cause(cause):
    with pytest.raises(InputError, match=cause):
        fd.solve(BAD[cause]())


@pytest.mark.parametrize(
    "cause",
    [
        pytest.param("rule for c does not maximise", marks=pytest.mark.slow),
        "No control keeps a inside at a = -20",
    ],
)
def test_the_pinn_names_it_too(cause):
    with pytest.raises(InputError, match=cause):
        pinn.solve(BAD[cause](), quick=True)


@pytest.mark.usefixtures("no_stated_errors")
def test_a_starved_pinn_does_not_claim_convergence():
    with pytest.warns(UserWarning, match="did not converge"):
        assert not pinn.solve(saver(), steps=2, points=64).converged
