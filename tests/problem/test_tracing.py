"""Ordinary NumPy means what it says, traced or not."""

import math

import numpy as np
import pytest
from scipy import special, stats
from scipy.interpolate import CubicSpline

from macropinn import data, fd, pinn
from macropinn.models import Control, Diffusion, InputError, Regimes, Slope, System, Vector, arrays
from macropinn.problem import fingerprint, lower
from macropinn.problem.expressions import symbol

WALLS, WEIGHTS = (Slope(0), Slope(0)), np.array([1.0, 3.0])
SPLINE = CubicSpline([0, 0.3, 0.7, 1], [1, 2, 0, 1])


def plane(payoff, **changes):
    plain = {
        "parameters": {"k": 2.0},
        "states": {"x": (0, 1), "y": (0, 1)},
        "drift": {"x": lambda x: 0.2 * (0.5 - x), "y": lambda y: 0.5 * (0.5 - y)},
        "volatility": {"x": 0.2, "y": 0.1},
        "discount": 0.1,
        "boundaries": {"x": WALLS, "y": WALLS},
    }
    return Diffusion(payoff=payoff, **plain | changes)


def masked(x, y):
    values = np.zeros_like(x)
    values[x > 0.4] = np.sqrt(x[x > 0.4] - 0.4)
    values[(x > 0.4) & ~(y < 0.5)] *= 3
    return values


def into_real_array(x, y):
    values = np.zeros(len(x))
    values[x > y] = 1
    return values


def through_a_view(x, y):
    both = np.stack([x, y], axis=1)
    first, _ = both.T
    first *= 2
    return both.sum(axis=1)


def changes_a_parameter(x, k):
    before = k
    k *= 2
    return before + k * x


def swallows_errors(x):
    try:
        return np.interp(x, [0, 1], [3, 5])
    except Exception:
        return x


def loops_on_a_parameter(x, k):
    root = k
    while abs(root**2 - k) > 1e-12:
        root = (root + k / root) / 2
    return root * x


def raises_in_a_branch(x, k):
    if k < 0:
        raise ValueError("k is negative")
    return k * x


FUNCTIONS = {
    "symbolic": [
        lambda x, y: np.array([x, y]).T @ WEIGHTS,
        lambda x, y: np.column_stack([x, y]) @ WEIGHTS,
        lambda x, y: np.einsum("in,i->n", np.stack([x, y]), WEIGHTS),
        lambda x, y: np.exp(np.array([x, y])).sum(axis=0),
        lambda x, y: np.stack([x, y]).max(axis=0) + np.linalg.norm(np.stack([x, y], -1), axis=-1),
        lambda x, y: (x > 0.5) + (y > 0.5),
        lambda x, y: 1 * (x > 0.5) + (y > 0.5),
        lambda x, y: np.sum(np.stack([x > 0.5, y > 0.5]), axis=0) + (x > y).astype(float),
        lambda x, y: np.select([x < 0.3, x < 0.6], [y, 2 * y], 5.0) + x.clip(0.2, 0.8),
        lambda x, y: np.divide(x, y - 0.5, out=np.ones_like(x), where=y > 0.6),
        lambda x, k: np.polyval([k, 2, 3], x) + special.gammaln(1 + x) + x // 0.3 + x % 0.3,
        lambda x: np.fmax((x - 0.5) ** 1.5, 0) + arrays.normal_cdf(x) + arrays.minimum(x, 0.3),
        lambda x, k: np.log(x) if k == 1 else x ** (1 - k) / max(k, 1) if 0 < k < 5 else 0,
        lambda x, k: (x[:, None] * np.linspace(1, k, 4)).mean(axis=1),
        masked,
        through_a_view,
        changes_a_parameter,
    ],
    "at_values": [
        lambda x, k: math.log(k) * x,
        lambda x, k: sum(x**n for n in range(int(k))),
        lambda x, k: x * stats.norm(0, k).cdf(1),
        loops_on_a_parameter,
        raises_in_a_branch,
    ],
    "opaque": [
        lambda x, y: np.interp(x, [0, 0.5, 1], [0, 2, 1]) * y,
        lambda x: SPLINE(x),
        lambda x, y: stats.norm.cdf(x, scale=1 + y),
        lambda x, y: np.array([max(a, b) for a, b in zip(x, y, strict=True)]),
        lambda x, y: np.sort(np.array([x, y]).T, axis=1)[:, 0],
        lambda x: special.lambertw(x),
        lambda x: np.vectorize(math.erf)(x),
        lambda x: np.sqrt(x) if (x >= 0).all() else x,
        into_real_array,
        swallows_errors,
    ],
}


@pytest.mark.parametrize(
    ("kind", "function"), [(kind, x) for kind, own in FUNCTIONS.items() for x in own]
)
def test_a_function_has_its_own_values_on_points_of_any_shape(kind, function):
    model, rng = plane(function), np.random.default_rng(0)
    problem, points = lower(model), dict(zip("xy", rng.random((2, 2, 5, 2)), strict=True))
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    flat = {name: x.flatten() for name, x in points.items()} | {"k": np.float64(2)}
    with np.errstate(all="ignore"):
        expected = 1.0 * np.real(function(*(flat[x] for x in names))).reshape(2, 5, 2)
    before = {name: x.copy() for name, x in points.items()}
    assert problem.sources["payoff"].trace.kind == kind
    assert problem.evaluate(problem.objective.payoff, points) == pytest.approx(expected, rel=1e-12)
    assert model.evaluate("payoff", points) == pytest.approx(expected, rel=1e-12)
    assert all((points[name] == x).all() for name, x in before.items())
    assert fingerprint.untraced(model) == ["payoff"] * (kind == "opaque")


def test_a_trace_that_the_function_belies_is_not_used():
    problem = lower(plane(lambda x: 2 * x if isinstance(x, np.ndarray) else x))
    assert problem.sources["payoff"].trace.kind == "opaque"
    assert problem.evaluate(problem.objective.payoff, {"x": np.ones(2)}).tolist() == [2, 2]


@pytest.mark.parametrize(
    "payoff", [lambda x: x - x.mean(), lambda x: x[::-1], lambda x: x / len(x)]
)
def test_a_function_that_mixes_points_is_refused(payoff):
    with pytest.raises(InputError, match="payoff mixes the points"):
        lower(plane(payoff))


def test_a_branch_on_a_free_parameter_follows_its_value():
    problem = lower(plane(lambda x, k: x if k > 1 else -x), free=["k"])
    at = {"x": np.ones(1)}
    values = [problem.at({"k": k}).evaluate(problem.objective.payoff, at)[0] for k in (2, 0)]
    assert values == [1, -1] and lower(problem.model).objective.payoff.expr is symbol("x")


def test_a_function_that_needs_a_free_parameter_as_a_number_is_called():
    problem = lower(plane(lambda x, k: math.log(k) * x), free=["k"])
    points = {"x": np.ones(3), "k": np.array([1.0, math.e, 1.0])}
    assert problem.evaluate(problem.objective.payoff, points) == pytest.approx([0, 1, 0])


def test_an_untraced_definition_leaves_its_users_traced():
    define = {"poor": lambda x: SPLINE(x) < 1, "low": lambda y: y < 0.5}
    problem = lower(model := plane(lambda poor, low: 2.0 * (poor + low), define=define))
    at = {"x": np.array([0.6, 0.6, 0.1]), "y": np.array([0.1, 0.9, 0.9])}
    assert problem.evaluate(problem.objective.payoff, at).tolist() == [2, 2, 0]
    assert fingerprint.untraced(model) == ["define['poor']"]


def unpacked(y):
    first, second = y.T
    return first + 3 * second


def vector(payoff):
    return Diffusion(
        states={"y": Vector(2, (0, 1))},
        drift={"y": lambda y: np.array([0.2, 0.5]) * (0.5 - np.asarray(y, float))},
        volatility={"y": np.array([0.2, 0.1])},
        payoff=payoff,
        discount=0.1,
        boundaries={"y": WALLS},
    )


@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
def test_every_way_to_weigh_two_states_gives_one_solution():
    plain, *others = (
        fd.solve(model, grid=(33, 33))
        for model in (
            plane(lambda x, y: x + 3 * y),
            plane(lambda x, y: np.array([x, y]).T @ WEIGHTS),
            plane(lambda x, y: np.array([x, y], float).T @ WEIGHTS),
            vector(unpacked),
            vector(lambda y: y[:, 0] + 3 * y[:, 1]),
        )
    )
    for other in others:
        assert other["v"].values == pytest.approx(plain["v"].values, rel=1e-7)
    assert [data.summary(x)["untraced"] for x in others] == [[], ["payoff"], *[["drift['y']"]] * 2]


def households(payoff):
    return Diffusion(
        states={"a": (0, 5.0), "z": Regimes([0.1, 0.2], rates=[[0, 1.2], [1.2, 0]])},
        controls={"c": Control(low=0, rule=lambda v_a: v_a**-0.5)},
        define={"income": lambda a, z: z + 0.03 * a},
        drift={"a": lambda income, c: income - c},
        payoff=payoff,
        discount=0.05,
        boundaries={"a": ("constrain", "constrain")},
    )


def halves(c, income):
    income *= 0.5
    return -1 / c + income


def halves_untraced(c, income):
    return halves(c, np.asarray(income, float))


def clips(c, a):
    a[a < 1] = 1
    return -1 / c + np.log(a)


@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
@pytest.mark.parametrize(
    ("payoff", "value"), [(halves, -137.146), (halves_untraced, -137.146), (clips, -138.663)]
)
def test_a_function_that_changes_its_argument_changes_nothing_else(payoff, value):
    assert float(fd.solve(households(payoff))["v"][0, 0]) == pytest.approx(value, rel=1e-5)


def half(d):
    d *= 0.5
    return d


@pytest.mark.usefixtures("no_stated_errors")
@pytest.mark.parametrize("solve", [fd.solve, pinn.solve])
@pytest.mark.parametrize(
    ("equation", "value"),
    [
        (lambda net, d, p, p_xx: net + d + 0.02 * p_xx - p, 2.25),
        (lambda d, p, p_xx: d + 0.02 * p_xx - p - np.fmax((p - 1.5) ** 1.5, 0), 1.48489),
        (lambda d, p, p_xx: d + 0.02 * p_xx - special.lambertw(p), 6.7785),
    ],
)
def test_a_system_takes_any_of_numpy_by_both_methods(solve, equation, value):
    model = System(
        states={"x": (0, 1)},
        unknowns={"p": 1.0},
        define={"d": lambda x: 1 + x, "net": half},
        equations={"p": equation},
    )
    assert float(solve(model)["p"].interp(x=0.5)) == pytest.approx(value, rel=1e-4)


def test_a_variable_outside_a_function_is_read_at_each_solve():
    outside = {}
    model = Diffusion(
        states={"x": (0, 1)}, volatility={"x": 1}, payoff=lambda: outside["flow"], discount=1
    )
    for outside["flow"] in (1, 2):
        assert fd.solve(model)["v"].values == pytest.approx(outside["flow"])


def test_a_function_with_a_cache_keeps_no_symbols_in_it():
    cache = {}
    problem = lower(plane(lambda x, k: x * cache.setdefault("square", k**2)))
    assert cache == {"square": 4} and problem.evaluate(problem.objective.payoff, {"x": 1.0}) == 4


def test_a_truly_complex_value_is_refused():
    with pytest.raises(InputError, match="payoff is nan.*complex"):
        fd.solve(plane(lambda x: np.emath.sqrt(x - 0.5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "point", "value"),
    [
        (plane(lambda x, y: np.array([x, y]).T @ WEIGHTS), {"x": 0.9, "y": 0.1}, 18.936),
        (vector(unpacked), {"y_1": 0.9, "y_2": 0.1}, 18.936),
        (households(halves_untraced), {"a": 0, "z": 0.1}, -137.146),
    ],
)
@pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")
def test_the_pinn_reads_these_functions_alike(model, point, value):
    assert float(pinn.solve(model)["v"].interp(point)) == pytest.approx(value, rel=1e-3)
