"""The graph alone: evaluation, simplification, derivatives and printing."""

import numpy as np
import pytest
import torch
from scipy import special

from macropinn.problem import expressions as e
from macropinn.problem.derivatives import gradient
from macropinn.problem.evaluation import Program
from macropinn.problem.printing import written
from macropinn.problem.simplification import simplified

X, Y = e.symbol("x"), e.symbol("y")
UNARY = "negative square sqrt reciprocal exp expm1 log log1p sin cos arctan sinh cosh tanh absolute"
BINARY = "add subtract multiply divide power logaddexp hypot maximum minimum fmax fmin arctan2"
SPECIAL = "ndtr erf expit gammaln"
IN_TORCH = {"power": torch.pow, **{x: getattr(torch.special, x) for x in SPECIAL.split()}}
POINTS = dict(zip("xy", np.random.default_rng(0).uniform(0.3, 1.3, (2, 50)), strict=True))


def random_function(rng, depth):
    """An expression, and the same in torch. Every part is positive, so that all are defined."""
    if not depth:
        name = rng.choice(["x", "y"])
        return e.symbol(str(name)), lambda at: at[name]
    name = rng.choice(f"{UNARY} {BINARY} {BINARY} {SPECIAL}".split())
    ufunc = getattr(np, name, None) or getattr(special, name)
    parts = [random_function(rng, depth - 1) for _ in range(ufunc.nin)]
    twin = IN_TORCH.get(name) or getattr(torch, name)
    expr = 1.5 + e.apply(np.sin, e.apply(ufunc, *(x for x, _ in parts)))
    return expr, lambda at: 1.5 + torch.sin(twin(*(f(at) for _, f in parts)))


@pytest.mark.parametrize("seed", range(40))
def test_two_derivatives_agree_with_autograd(seed):
    expr, twin = random_function(np.random.default_rng(seed), 3)
    first = gradient(expr, [X, Y])
    ours = Program([expr, *first, *gradient(first[0], [X, Y])])(POINTS)
    at = {name: torch.tensor(x, requires_grad=True) for name, x in POINTS.items()}
    options = {"inputs": list(at.values()), "create_graph": True, "materialize_grads": True}
    slopes = torch.autograd.grad((value := twin(at) + 0 * at["x"] ** 2).sum(), **options)
    theirs = [value, *slopes, *torch.autograd.grad(slopes[0].sum(), **options)]
    is_exact = not any(x.op == "opaque" for x in e.in_order(first))
    for own, other in zip(ours, theirs, strict=True):
        tolerance = 1e-10 if is_exact else 2e-4
        assert own + 0 * POINTS["x"] == pytest.approx(other.detach().numpy(), tolerance, tolerance)


def test_a_branch_that_does_not_hold_leaves_no_nan():
    root = e.apply(np.sqrt, X - 1)
    guarded = [
        e.where(e.apply(np.greater, X, 1), root, 2 * X),
        e.apply(np.fmax, root, 2 * X),
        e.apply(np.sqrt, e.apply(np.maximum, X - 1, 0)) + 2 * X,
    ]
    assert Program([gradient(x, [X])[0] for x in guarded])({"x": np.zeros(1)}) == [2, 2, 2]


def test_an_opaque_function_is_differenced_also_at_the_edge_of_its_domain():
    expr = e.opaque(lambda x, y: np.where(x >= 0, x * y + x, np.nan), X, 3 * Y)
    slopes = Program(gradient(expr, [X, Y]))({"x": np.array([0.0, 2.0]), "y": np.ones(2)})
    assert np.ravel(slopes) == pytest.approx([4, 4, 0, 6])


def test_equal_expressions_are_one_object_and_long_sums_need_no_recursion():
    assert X * Y + 1 is X * Y + 1.0 and X + 1 is not X + e.number(True) * 1
    long = e.total(k * X for k in range(5000))
    assert Program(gradient(long, [X]))({}) == [4999 * 2500]


@pytest.mark.parametrize(
    ("expr", "plain"),
    [
        (0 * X + 1 * Y - 0, Y),
        (X ** (e.number(3) - 2) / 1, X),
        (e.where(e.apply(np.less, 1, 2), X, Y), X),
        (e.where(e.apply(np.less, X, 2), Y, Y), Y),
        (0 - (-X), X),
        (X * Y - X * Y, e.ZERO),
        (e.apply(np.exp, 0 * X) * Y, Y),
    ],
)
def test_simplification(expr, plain):
    assert simplified([expr])[0] is plain


def test_degrees():
    parts = [Y, 2 * X / Y, X**2 - X, X * X * X, 1 / X, e.apply(np.maximum, X, 0)]
    assert [e.degree_of(x, "x") for x in parts] == [0, 1, 2, 3, np.inf, np.inf]


@pytest.mark.parametrize("seed", range(20))
def test_what_is_printed_is_what_is_evaluated(seed):
    rng, parts = np.random.default_rng(seed), [X, Y, e.number(-2), e.number(0.5)]
    for name in rng.choice(["add", "subtract", "multiply", "divide", "negative", "power"], 7):
        operands = [parts[k] for k in rng.integers(len(parts), size=2)]
        operands = {"negative": operands[:1], "power": [operands[0], -2.0]}.get(name, operands)
        parts.append(e.apply(getattr(np, name), *operands))
    expr = X + e.total(parts[4:])
    with np.errstate(all="ignore"):
        printed = eval(written(expr).replace("(-2)", "(-2.0)"), {}, POINTS)
    assert printed == pytest.approx(Program([expr])(POINTS)[0], rel=1e-9, nan_ok=True)


def test_the_terms_without_a_symbol():
    own = e.apply(np.exp, X)
    whole = 3 * (own - Y * Y / 2) / X - X * Y + e.apply(np.log, X + Y) + X / Y
    (values,) = Program([e.terms_without(whole, {"y"})])(POINTS, {})
    assert values == pytest.approx(3 * np.exp(POINTS["x"]) / POINTS["x"])
    assert e.terms_without(own, {"y"}) is own
