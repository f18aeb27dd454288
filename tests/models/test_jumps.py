"""What both methods make of the declarations that come with jumps."""

import numpy as np
import pytest
from scipy import stats

from macropinn import compare, fd, models, pinn
from macropinn.compare import figures
from macropinn.compare.measures import measure
from macropinn.models import Control, Diffusion, Impulse, Jump, Push, Regimes, System

METHODS = pytest.mark.parametrize("method", [fd, pinn], ids=["fd", "pinn"])
ANYWHERE = {"states": {"x": (-np.inf, np.inf)}, "focus": {"x": (-1, 1)}}
RESET = {"to": {"x": lambda reset: reset}, "choose": {"reset": Control(-1, 1)}}


def with_jumps(jumps, **changes):
    parts = {
        "states": {"x": (-1, 1), "z": Regimes([0, 1], [[0, 1], [1, 0]])},
        "drift": {"x": lambda x: -x},
        "volatility": {"x": 0.3},
        "payoff": lambda x: -(x**2),
        "discount": 0.05,
    }
    return Diffusion(**parts | changes, jumps=dict(zip("ab", jumps, strict=False)))


@METHODS
@pytest.mark.parametrize(
    ("jumps", "changes", "cause"),
    [
        ([Jump(-1, {"x": 0})], {}, "A rate cannot be negative"),
        ([Jump(lambda x: x, {"x": 0})], {}, "A rate cannot be negative"),
        ([Jump(1, {"y": 0})], {}, "Unknown state"),
        ([Jump(1, {"z": 2})], {}, "no such regime"),
        ([Jump(1, {"z": lambda z: z + 1})], {}, "no such regime"),
        ([Jump(1, {"x": lambda e: e}, draws={"e": 0.3})], {}, "frozen law"),
        ([Jump(1, {"x": lambda x, e: x + e}, draws={"e": stats.cauchy()})], ANYWHERE, "infinite"),
        ([Impulse({}, cost=-1)], {}, "gains without limit"),
        ([Impulse({"x": lambda x: x}, cost=lambda x: 0.5 - x)], {}, "gains without limit"),
        ([Impulse(**RESET, cost=-0.01)], {}, "gains without limit"),
        ([Push({"x": 1}, cost=-1), Push({"x": -1}, cost=0.5)], {}, "in both directions"),
    ],
)
def test_bad_input_gets_its_cause(method, jumps, changes, cause):
    with pytest.raises(models.InputError, match=cause):
        method.solve(with_jumps(jumps, **changes))


@METHODS
def test_a_model_may_have_only_regimes(method):
    model = Diffusion(
        states={"job": Regimes([0, 1], [[0, lambda e: e / 2], [0.1, 0]])},
        controls={"e": Control(0, 10)},
        payoff=lambda job, e: 0.4 + 0.6 * job - e**2 / 2,
        discount=0.05,
    )
    gain = np.roots([1 / 8, 0.15, -0.6]).max()
    solution = method.solve(model)
    assert solution["v"].dims == ("job",) and not [x for x in solution if "idle" in x]
    assert solution["e"].to_numpy() == pytest.approx([gain / 2, 0], abs=1e-7)
    assert float(solution["g"][0]) == pytest.approx(0.1 / (0.1 + gain / 4))
    assert figures.fields(measure(solution, solution, "itself")).axes


def dividends_with_a_levy(**changes):
    parts = {
        "states": {"x": (0, lambda b: b)},
        "unknowns": {"v": lambda x: x + 0.5},
        "scalars": {"b": 1.5},
        "define": {"levied": lambda v, x: v(0.7 * x) - v},
        "equations": {
            "v": lambda v, v_x, v_xx, levied: 0.045 * v_xx + 0.2 * v_x + 0.3 * levied - v / 20
        },
        "boundaries": {"x": ({"v": lambda v: v}, {"v": lambda v_x: v_x - 1})},
        "conditions": {"super_contact": lambda v_xx, b: v_xx(b)},
    }
    return System(**parts | changes)


@METHODS
def test_a_system_that_calls_its_unknown_elsewhere_agrees_with_the_jump_declared(method):
    declared = Diffusion(
        states={"x": (0, 4)},
        drift={"x": 0.2},
        volatility={"x": 0.3},
        payoff=0,
        discount=0.05,
        boundaries={"x": ("absorb", "reflect")},
        jumps={"pay": Push({"x": -1}, cost=-1), "levy": Jump(0.3, {"x": lambda x: 0.7 * x})},
    )
    found, right = method.solve(dividends_with_a_levy()), fd.solve(declared)
    assert float(found["b"]) == pytest.approx(float(right["pay_threshold"]), rel=2e-5)
    v = right["v"].interp(x=[0.35, 0.5]).to_numpy()
    assert float(found["v"].interp(x=0.5)) == pytest.approx(v[1], rel=1e-6)
    assert float(found["levied"].interp(x=0.5)) == pytest.approx(v[0] - v[1], rel=1e-5)


@METHODS
def test_beyond_an_end_an_unknown_has_its_value_there(method):
    def exact(x):
        return np.cos(np.maximum(x, 0)) + 2

    def equation(x, p, p_xx):
        source = exact(x - 0.15) - 1.5 * exact(x) - np.cos(x)
        return p_xx + p(x - 0.15) - 1.5 * p - source

    model = System(states={"x": (0, np.pi)}, unknowns={"p": 1.0}, equations={"p": equation})
    assert compare.errors(exact, method.solve(model))["p"] < 1e-6


def test_a_call_elsewhere_is_refused_in_the_motion():
    with pytest.raises(models.InputError, match="those of a diffusion"):
        fd.solve(dividends_with_a_levy(drift={"x": lambda levied: levied}))


def test_a_figure_shows_the_band_and_the_point_of_return():
    solution = fd.solve(models.by_name("menu_cost"))
    ax = figures.fields(measure(solution, solution, "itself")).axes[0]
    places = sorted(x.get_xdata()[0] for x in ax.lines if len(x.get_xdata()) == 2)
    assert places == pytest.approx([-0.11164, 0.00538, 0.11754], abs=2e-4)


@pytest.mark.filterwarnings("ignore:The answer is weak")
def test_three_states_with_a_jump_are_solved_classically_and_refused_by_the_pinn():
    states = "x", "y", "z"
    model = Diffusion(
        states=dict.fromkeys(states, (0, 1)),
        volatility=dict.fromkeys(states, 1.0),
        payoff=lambda x, y: np.cos(np.pi * x) * np.cos(np.pi * y),
        discount=0.5,
        boundaries=dict.fromkeys(states, (models.Slope(0), models.Slope(0))),
        jumps={"shuffle": Jump(2, {"x": lambda u: u}, draws={"u": stats.uniform()})},
    )

    def exact(x, y, z):
        return np.cos(np.pi * x) * np.cos(np.pi * y) / (2.5 + np.pi**2) + 0 * z

    corner = fd.solve(model, grid=(25, 25, 25))["v"][0, 0, 0]
    assert float(corner) == pytest.approx(exact(0, 0, 0), rel=1e-3)
    for refused in (lambda: pinn.solve(model), lambda: pinn.audit(lambda x: x[:, 0], model)):
        with pytest.raises(models.InputError, match="at most two continuous"):
            refused()
