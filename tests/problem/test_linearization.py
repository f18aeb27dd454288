"""`linearize` at random points: against the PINN's own operator, and against differences."""

import math

import numpy as np
import pytest

from macropinn import models, suite
from macropinn.models import Control, Diffusion, Regimes, Slope, System, Value
from macropinn.pinn.declared.scattered.derivatives import Derivatives
from macropinn.pinn.declared.scattered.equations import Equations
from macropinn.problem import Fields, linearize, lower

COUNT = 40


def everything():
    """With a control in the payoff, the drift, a volatility, the discount and a regime's rate."""
    return Diffusion(
        states={"x": (1, 2), "y": (0, 1), "z": Regimes([0.5, 1], [[0, lambda u: u], [0.3, 0]])},
        controls={"u": Control(0.1, 2)},
        drift={"x": lambda x, z, u: z * x - u, "y": lambda x, y: x - y},
        volatility={"x": lambda x, u: 0.1 * x * u, "y": lambda y: 0.2 + y},
        correlation={("x", "y"): lambda y: y - 0.5},
        payoff=lambda x, u: x - u**2,
        discount=lambda u: 0.1 + 0.01 * u,
        death=lambda y: y,
        boundaries={"x": (Slope(lambda v, y: y * v**2), Value(lambda y: y))},
    )


def candidate(equations, rng):
    """Any increasing and concave v at random points, in the forms of both operators."""
    model, shape = equations.model, (len(equations.regimes), COUNT)
    x = equations.focus[0] + equations.widths * rng.uniform(0.1, 0.9, (COUNT, equations.count))
    signs = np.array([-1 if i == j else 0.1 for i, j in equations.pairs])
    v = Derivatives(
        rng.uniform(1, 2, shape),
        rng.uniform(0.5, 1.5, (*shape, equations.count)),
        rng.uniform(1, 2, (*shape, len(equations.pairs))) * signs,
    )
    regime = rng.integers(len(equations.regimes), size=COUNT)
    at = equations.with_value(x, regime, v)
    points = {name: at[name] for name in model.dimensions}

    def read(reading, point):
        there = dict(zip(model.dimensions, np.broadcast_arrays(*point), strict=True))
        return v.value[model.regime_at(there), np.arange(COUNT)]

    return x, regime, v, points, Fields({k: at[k] for k in ("v", *model.derivatives)}, read)


MODELS = {
    "everything": everything,
    "huggett": lambda: models.by_name("huggett").agents,
    "orchard": lambda: models.by_name("orchard"),
    **{x: lambda x=x: suite.draw(x, 5).model for x in ("merton", "regimes", "correlated", "wells")},
}


@pytest.mark.parametrize("name", MODELS)
def test_the_hjb_is_that_of_the_scattered_operator(name):
    equations, rng = Equations(model := MODELS[name]()), np.random.default_rng(1)
    x, regime, v, points, fields = candidate(equations, rng)
    motion = equations.motion(x, regime, v)
    theirs, found = equations.hjb(motion, regime, v), linearize(lower(model), fields, points)
    ours, close = found["hjb"], {"rel": 1e-6, "abs": 1e-9}
    assert -ours.value == pytest.approx(theirs.gap, **close)
    for control, values in motion.controls.items():
        assert found.controls[control] == pytest.approx(values, **close)
    orders = [*((k,) for k in range(equations.count)), *equations.pairs]
    for axes, column in zip(orders, [*theirs.first.T, *theirs.second.T], strict=True):
        assert 0 * column - ours.slopes.get(("v", axes), 0) == pytest.approx(column, **close)
    by_regime = np.zeros(theirs.values.shape)
    by_regime[np.arange(COUNT), regime] = ours.slopes["v", ()]
    for _, point, slope in ours.elsewhere:
        there = dict(zip(model.dimensions, np.broadcast_arrays(*point), strict=True))
        by_regime[np.arange(COUNT), model.regime_at(there)] += slope
    assert -by_regime == pytest.approx(theirs.values, **close)


def assert_slopes_are_differences(problem, fields, points, parts=None, rel=1e-5):
    for label, linear in linearize(problem, fields, points, parts).items():
        for name, x in fields.here.items():
            above, below = (
                linearize(
                    problem, fields._replace(here={**fields.here, name: x + h}), points, parts
                )
                for h in (1e-6, -1e-6)
            )
            rise = (above[label].value - below[label].value) / 2e-6
            slope = linear.slopes.get(problem.terms.get(name, name), 0)
            assert slope + 0 * rise == pytest.approx(rise, rel, 1e-6 * np.abs(linear.value).max())


def test_holding_the_controls_costs_nothing_to_first_order():
    """The differences choose the controls anew, so this is the envelope theorem."""
    *_, points, fields = candidate(Equations(model := everything()), np.random.default_rng(2))
    problem = lower(model)
    on_v = [x for x in problem.equations if x.field == "v"]
    assert_slopes_are_differences(problem, fields, points, on_v)


def test_the_branch_that_holds_gives_the_slopes():
    problem, x = lower(models.by_name("leland")), np.array([0.3, 1.0])
    here = {"v": np.array([-1e3, 1e3]), "v_x": np.zeros(2), "v_xx": np.zeros(2)}
    assert_slopes_are_differences(problem, Fields(here), {"x": x})
    assert linearize(problem, Fields(here), {"x": x})["hjb"].slopes["v", ()][0] == 1


def test_time_is_one_more_derivative_and_a_path_one_more_input():
    shock = models.Transition(everything().copy_with(controls={}, **STILL), 1, {"k": lambda t: t})
    rng, problem = np.random.default_rng(3), lower(shock)
    here = {name: rng.random(COUNT) for name in (*problem.terms, "k")}
    assert_slopes_are_differences(problem, Fields(here), {"x": 1 + rng.random(COUNT)})
    assert linearize(problem, Fields(here), {"x": here["v"]})["hjb"].slopes["v", (1,)] == -1


STILL = {
    "parameters": {"k": 1.0},
    "states": {"x": (1, 2)},
    "drift": {"x": lambda x, k: k**2 - x},
    "volatility": {"x": 0.1},
    "correlation": {},
    "payoff": lambda x: x,
    "discount": 0.1,
    "death": None,
    "boundaries": {},
}


@pytest.mark.parametrize("name", ["di_tella", "bansal_yaron", "he_krishnamurthy", "cash"])
def test_a_system_has_the_residuals_of_its_own_functions(name):
    problem, rng = lower(model := models.by_name(name)), np.random.default_rng(4)
    points = {x: rng.uniform(*ends, COUNT) for x, ends in problem.box.items()}
    by_term = {
        x: rng.uniform(0.8, 1.2, COUNT) / (1 + 9 * len(x.axes)) for x in model.terms.values()
    }
    spelled = {name: by_term[x] for name, x in model.terms.items()}
    numbers = {name: np.float64(x) for name, x in model.guessed_numbers.items()}
    fields = Fields({name: spelled[name] for name in problem.terms} | numbers)
    for label, linear in linearize(problem, fields, points).items():
        own = model.scope.call(label, points | spelled | numbers)
        assert linear.value == pytest.approx(own, rel=1e-12)
    assert_slopes_are_differences(problem, fields, points, rel=1e-4)


@pytest.mark.parametrize("log", [np.log, math.log])
def test_a_condition_reads_other_points_traced_or_not(log):
    model = System(
        states={"x": (0, 5)},
        unknowns={"u": 1.0},
        scalars={"m": 1.5},
        define={"revenue": lambda x, u_x: x * u_x},
        equations={"u": lambda u, u_xx, m: u_xx - u + m},
        conditions={"gap": lambda u, revenue, m: log(u(m**2)) + revenue(m)},
    )

    def read(reading, point):
        """Of u = exp(x)."""
        return np.exp(point[0])

    problem, m = lower(model), np.float64(1.5)
    gap = linearize(problem, Fields({"m": m}, read), {}, problem.conditions)["gap"]
    assert (problem.sources["conditions['gap']"].trace.kind == "opaque") == (log is math.log)
    assert gap.value == pytest.approx(m**2 + m * np.exp(m))
    assert gap.slopes["m"] == pytest.approx(2 * m + (1 + m) * np.exp(m))
    slopes = {(x.reading.term.axes, *x.point): x.slope for x in gap.elsewhere}
    assert slopes == pytest.approx({((), m**2): np.exp(-(m**2)), ((0,), m): m})
