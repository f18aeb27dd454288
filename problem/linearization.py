"""The residual of each equation at some points, and its derivatives in the unknowns.

The controls are chosen first, and then held: by the envelope theorem they have no effect of first
order. So is the branch of a minimum. The coefficients of the HJB equation are therefore those of
discount - A, and the forward equation, which is not linearised here, is their adjoint.
"""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..models.arrays import Array
from ..models.declared.functions import Term
from . import calls
from .derivatives import difference, gradient
from .evaluation import Program, Reader
from .expressions import Expr, Reading, apply, in_order, symbols_of
from .form import Equation, Formula, Problem
from .hamiltonian import REACH, Hamiltonian, Local
from .operators import expanded, switch_gain
from .standstill import best_feasible


class Fields(NamedTuple):
    """A candidate solution, as far as the equations need it."""

    here: Mapping[str, Array]
    """By name: v and v_x at the points, and any numbers. Controls that are given are held."""
    read: Reader | None = None
    """For terms that read another point: conditions, and switches between regimes."""


class Elsewhere(NamedTuple):
    """The derivative of a residual in a field at another point."""

    reading: Reading
    point: tuple[Array, ...]
    slope: Array


class Linear(NamedTuple):
    value: Array
    """The residual."""
    slopes: Mapping[Any, Array] = {}
    """Its derivatives at the same points: by the `Term` of a field, and by the name of a price, an
    unknown number or a total. One that is zero everywhere is left out."""
    elsewhere: Sequence[Elsewhere] = ()


class Linearization(dict[str, Linear]):
    """By the label of each equation."""

    controls: Mapping[str, np.ndarray] = {}
    divisors: Sequence[Array] = ()
    """What the equations divide by, where that moves with the unknowns. A step that turns the sign
    of one has crossed a pole."""


class _Plan:
    """One program for some residuals and all their derivatives."""

    def __init__(self, problem: Problem, residuals: Mapping[str, Expr], moving: Sequence[str]):
        """Only the residuals that are `moving` get derivatives."""
        outputs = list(residuals.values())
        self.layout: list[tuple[str, list[Term | str], list[Expr]]] = []
        self.count = len(outputs)
        held = {*problem.dimensions, *problem.controls}
        for label, residual in residuals.items():
            nodes = in_order([residual]) if label in moving else []
            inputs = [x for x in nodes if x.op == "at" or (x.op == "symbol" and x.data not in held)]
            slopes = dict(zip(inputs, gradient(residual, inputs), strict=True))
            local = [x for x in inputs if x.op == "symbol" and not slopes[x].is_number(0)]
            distant = [x for x in inputs if x.op == "at"]
            outputs += [slopes[x] for x in local]
            outputs += [each for x in distant for each in (slopes[x], *x.args)]
            self.layout.append((label, [problem.terms.get(x.data, x.data) for x in local], distant))
        divisors = (x.args[1] for x in in_order(residuals.values()) if x.op == "divide")
        outputs += [x for x in dict.fromkeys(divisors) if _may_be_pole(problem, symbols_of(x))]
        self.program = Program(outputs)

    def __call__(
        self, given: Mapping[str, Array], values: Mapping[str, Array], read: Reader | None
    ) -> Linearization:
        results = self.program(given, values, read)
        rest, found = iter(results[self.count :]), Linearization()
        for (label, keys, distant), residual in zip(self.layout, results, strict=False):
            slopes, elsewhere = {key: next(rest) for key in keys}, []
            for node in distant:
                slope, point = next(rest), tuple(next(rest) for _ in node.args)
                elsewhere.append(Elsewhere(node.data, point, slope))
            found[label] = Linear(residual, slopes, elsewhere)
        found.divisors = list(rest)
        return found


def _may_be_pole(problem: Problem, reads: frozenset[str]) -> bool:
    moves = not reads.isdisjoint(problem.terms) or not reads.isdisjoint(problem.fields)
    return moves and not reads.isdisjoint(problem.pointwise)


def _plan(problem: Problem, parts: tuple[Equation | Formula, ...], with_slopes: bool) -> _Plan:
    def residual(part: Equation | Formula) -> Expr:
        if isinstance(part, Formula):
            return part.expr
        return expanded(problem, reduce(partial(apply, np.minimum), part.branches))

    moving = [x.label for x in parts if with_slopes and isinstance(x, Equation)]
    return _Plan(problem, {x.label: residual(x) for x in parts}, moving)


def _is_chosen(problem: Problem, part: Equation | Formula) -> bool:
    """Whether it depends on the controls, perhaps only through the generator."""
    is_maximum = isinstance(part, Equation) and any(x.op == "max" for x in in_order(part.branches))
    return is_maximum or not part.reads.isdisjoint(problem.controls)


def local_of(hamiltonian: Hamiltonian, given: Mapping[str, Array], read: Reader | None) -> Local:
    """All that a choice depends on, in flat arrays, from the states and the derivatives of v."""
    problem = hamiltonian.problem
    switches = problem.process.switches
    program = problem.remembered(
        "switch gains", lambda: Program([switch_gain(problem, x) for x in switches])
    )
    gains = program(given, problem.values, read)
    known = {**given, **{x.rate.label: gain for x, gain in zip(switches, gains, strict=True)}}
    arrays = np.broadcast_arrays(*known.values())
    return hamiltonian.bounded({name: x.ravel() for name, x in zip(known, arrays, strict=True)})


def best_controls(
    problem: Problem,
    given: Mapping[str, Array],
    read: Reader | None,
    near: np.ndarray | None = None,
    must_exist: bool = True,
) -> dict[str, np.ndarray]:
    """At the `given` states and derivatives of v. With `near`, the best within reach of those.

    Unless the maximum `must_exist`, a control that runs away is left where the search ended.
    """
    hamiltonian = Hamiltonian(problem)
    at = local_of(hamiltonian, given, read)
    shape = np.broadcast_shapes(*map(np.shape, given.values()))
    first, reach = (hamiltonian.first_choice(at), np.inf) if near is None else (near, REACH)
    terms, runs_away = best_feasible(hamiltonian, at, first, reach)
    if must_exist and runs_away.any():
        raise hamiltonian.no_maximum(at, terms, 0, int(runs_away.argmax()))
    return {x: terms[k].reshape(shape) for k, x in enumerate(problem.controls)}


def _by_replay(problem: Problem, procedure: calls.Procedure, fields: Fields) -> Linear:
    """An untraced condition is differenced: in each number, and in the result of each call."""
    numbers = {name: fields.here[name] for name, x in problem.fields.items() if not x.axes}

    def run(numbers: Mapping[str, Array], moved: Mapping[int, Array]) -> tuple[Array, list[Linear]]:
        results: list[Linear] = []

        def value_at(name: str, *point: float) -> Array:
            place = {calls.coordinate(k): np.float64(x) for k, x in enumerate(point)}
            called = problem.remembered(
                ("called", name),
                lambda: _Plan(problem, {name: problem.at_a_point[name].expr}, [name]),
            )
            results.append(called({**numbers, **place}, problem.values, fields.read)[name])
            return moved.get(len(results) - 1, results[-1].value)

        return procedure(numbers, value_at), results

    gap, results = run(numbers, {})
    slopes: dict[str, Array] = {
        name: difference(lambda y, name=name: run(numbers | {name: y}, {})[0], x)  # type: ignore
        for name, x in numbers.items()
    }
    elsewhere = []
    for k, result in enumerate(results):
        factor = difference(lambda y, k=k: run(numbers, {k: y})[0], result.value)  # type: ignore
        elsewhere += [x._replace(slope=factor * x.slope) for x in result.elsewhere]
    return Linear(gap, slopes, elsewhere)


def linearize(
    problem: Problem,
    fields: Fields,
    points: Mapping[str, Array],
    parts: Sequence[Equation | Formula] | None = None,
    with_slopes: bool = True,
) -> Linearization:
    """The residuals of some equations at the points, with their derivatives.

    By default these are the equations that hold inside the box, without the forward equation. A
    `Formula` among the `parts` is only evaluated, which shares the work.
    """
    if parts is None:
        parts = [x for x in problem.equations if x.field not in (None, "g") and not x.end]
    given, controls = {**points, **fields.here}, {}
    if not problem.controls.keys() <= given.keys() and any(_is_chosen(problem, x) for x in parts):
        controls = best_controls(problem, given, fields.read)
    procedures = {
        x.label: procedure
        for x in parts
        if isinstance(x, Equation) and (procedure := calls.procedure_of(x))
    }
    traced = tuple(x for x in parts if x.label not in procedures)
    plan = problem.remembered((traced, with_slopes), lambda: _plan(problem, traced, with_slopes))
    found = plan(given | controls, problem.values, fields.read)
    found.update({label: _by_replay(problem, x, fields) for label, x in procedures.items()})
    found.controls = controls
    return found
