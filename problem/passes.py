"""The passes of lowering. Each takes a `Problem`, and returns a simpler or a more explicit one."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, replace
from math import prod
from typing import Any

from ..models import InputError
from ..models.contract import TIME
from ..models.declared.functions import Term
from . import expressions
from .expressions import ONE, Expr, Reading, number, rewritten, substituted, symbol, total
from .form import Boundary, Equation, Formula, Problem
from .operators import action_gains, bellman_terms
from .simplification import simpler

_HOLDING_NO_EXPRESSIONS = ("model", "terms", "values", "allowed", "sources", "derived")


def _rebuilt(part: Any, change: Callable[[Expr], Expr]) -> Any:
    """A part of a problem, with each expression in it changed. A steady state is left alone."""
    if isinstance(part, Formula):
        return part if (new := change(part.expr)) is part.expr else replace(part, expr=new)
    if isinstance(part, Equation):
        return replace(part, branches=tuple(map(change, part.branches)))
    if isinstance(part, dict):
        return {key: _rebuilt(x, change) for key, x in part.items()}
    if isinstance(part, tuple):
        return getattr(part, "_make", tuple)([_rebuilt(x, change) for x in part])
    return part


def _with_rule(problem: Problem, rule: Callable[[Expr], Expr]) -> Problem:
    """With a rule applied to every node of every expression, from the leaves up."""
    names = [x.name for x in fields(problem) if x.name not in _HOLDING_NO_EXPRESSIONS]
    done: dict[Expr, Expr] = {}

    def change(expr: Expr) -> Expr:
        return rewritten([expr], rule, done)[0]

    return replace(problem, **{x: _rebuilt(getattr(problem, x), change) for x in names})


def _with_symbols(problem: Problem, values: Mapping[str, Expr]) -> Problem:
    return _with_rule(problem, lambda x: values.get(x.data, x) if x.op == "symbol" else x)


def read_at_points(problem: Problem) -> Problem:
    """A function that is called at a point becomes its expression, with each field read there."""

    def inlined(node: Expr) -> Expr:
        if node.op != "call":
            return node
        name, point = node.data, node.args
        there = {
            x: expressions.at(Reading(term, name), *point) for x, term in problem.terms.items()
        }
        there |= dict(zip(problem.states, point, strict=True))
        definition = problem.outputs.definitions.get(name)
        return substituted(definition.expr if definition else symbol(name), there)

    # A definition that a condition calls may itself hold calls.
    return problem if problem.objective else _with_rule(_with_rule(problem, inlined), inlined)


def read_in_place(problem: Problem) -> Problem:
    """With each field read where its equation holds. That will do for a first look at a system."""
    names = {term: name for name, term in reversed(list(problem.terms.items()))}
    return _with_rule(problem, lambda x: symbol(names[x.data.term]) if x.op == "at" else x)


def name_derivatives_once(problem: Problem) -> Problem:
    """v_yx becomes v_xy."""
    names: dict[Term, str] = {}
    for name, term in problem.terms.items():
        names.setdefault(term, name)
    others = {x: symbol(names[term]) for x, term in problem.terms.items() if names[term] != x}
    if not others:
        return problem
    return replace(_with_symbols(problem, others), terms={x: term for term, x in names.items()})


def fix_parameters(problem: Problem, free: Collection[str] = ()) -> Problem:
    """Each parameter becomes its value, but for the prices, those on a path, and the `free`."""
    moving = {*free, *problem.prices, *(problem.time.paths if problem.time else ())}
    fixed = {name: number(x) for name, x in problem.values.items() if name not in moving}
    values = {name: x for name, x in problem.values.items() if name in moving}
    return replace(_with_symbols(problem, fixed), values=values)


def simplify(problem: Problem) -> Problem:
    """Arithmetic on numbers is done, a decided branch is taken, and terms that are zero go."""
    return _with_rule(problem, simpler)


def drop_idle_parts(problem: Problem) -> Problem:
    """A death, a switch or a correlation that has no effect is as if it had not been declared."""
    process, is_certain = problem.process, problem.has_zero_volatility
    process = process._replace(
        correlations={
            (i, j): x
            for (i, j), x in process.correlations.items()
            if not (x.is_zero or is_certain[i] or is_certain[j])
        },
        switches=tuple(x for x in process.switches if not x.rate.is_zero),
        death=None if process.death is None or process.death.is_zero else process.death,
    )
    return replace(problem, process=process)


def push_on_ends(problem: Problem) -> Problem:
    """A push straight into the range makes an end reflect, at its cost for each unit.

    That is how it meets a constraint. On an end with a value, agents may still choose to stop.
    """
    for name, direction, cost in problem.process.pushes:
        ((state, speed), *others) = [x for x in direction.items() if not x[1].is_zero] or [
            ("", cost)
        ]
        if others or not state or not speed.expr.is_number():
            continue
        axis, side = problem.states.index(state), int(speed.expr.data < 0)
        end = problem.intervals[axis].ends[side]
        if end.kind != "slope" and not end.is_cut:
            slope = Formula(cost.label, simpler(cost.expr / speed.expr))
            or_stop = end.given if end.kind == "value" else None
            problem = problem.with_end(
                axis, side, Boundary("slope", slope, push=name, or_stop=or_stop)
            )
    return problem


def state_equations(problem: Problem) -> Problem:
    """An objective gives the HJB equation with its boundary conditions, and the forward equation.

    min(rate v - v_t - max(payoff + A v), v - exit_value) = 0,  and  A* g - death g + entry = g_t.
    Each impulse and push adds a branch to the minimum.
    """
    if (objective := problem.objective) is None:
        return problem
    v, g, process = symbol("v"), symbol("g"), problem.process
    gain = total(bellman_terms(problem, [expressions.generator("v")]))
    if problem.controls:
        gain = expressions.maximum_over(list(problem.controls), gain)
    inflow = expressions.adjoint("g")
    inflow = inflow - process.death.expr * g if process.death else inflow
    inflow = inflow + problem.entry_density.expr if problem.entry_density else inflow
    terms = dict(problem.terms)
    if problem.time:
        terms[f"v_{TIME}"] = Term("v", (len(problem.states),))
        gain, inflow = gain + symbol(f"v_{TIME}"), inflow - symbol(f"g_{TIME}")
    surplus = [v - objective.exit_value.expr] if objective.exit_value else []
    equations = [Equation("hjb", "v", (-gain, *surplus, *(-x for x in action_gains(problem))))]
    for axis, side, end in (x for x in problem.ends if x[2].kind != "constraint"):
        own = v if end.kind == "value" else symbol(problem.derivative(axis))
        gap = simpler(own - end.given.expr)
        branches = (gap if side else -gap, v - end.or_stop.expr) if end.or_stop else (gap,)
        equations.append(Equation(end.given.label, "v", branches, (problem.states[axis], side)))
    if terminal := objective.terminal:
        equations.append(Equation(terminal.label, "v", (v - terminal.expr,), (TIME, 1)))
    equations.append(Equation("kfe", "g", (inflow,)))
    return replace(problem, terms=terms, equations=(*equations, *problem.equations))


def on_unit_box(problem: Problem) -> Problem:
    """Each state becomes its share s of its range, so that a free boundary is only a number.

    x = low (1 - s) + high s, and a derivative in x is the one in s over high - low.
    """
    limits = [[x.expr for x in interval.limits] for interval in problem.intervals]
    widths = [high - low for low, high in limits]

    def scaled(node: Expr, term: Term) -> Expr:
        return node / prod((widths[k] for k in term.axes), start=expressions.ONE)

    def in_shares(node: Expr) -> Expr:
        if node.op == "at":
            parts = zip(node.args, limits, widths, strict=True)
            shares = [(x - low) / width for x, (low, _), width in parts]
            return scaled(node.with_args(shares), node.data.term)
        if node.op == "symbol" and node.data in problem.states:
            low, high = limits[problem.states.index(node.data)]
            return low * (1 - node) + high * node
        if node.op == "symbol" and node.data in problem.terms:
            return scaled(node, problem.terms[node.data])
        return node

    return simplify(_with_rule(problem, in_shares))


def with_a_steady_state(before: Problem) -> Problem:
    """A last date allows any discount. If nothing is chosen, the density does not feel it."""
    try:
        before.model.require_solvable()
    except InputError:
        assert before.objective
        moments = before.outputs.under_g()
        reads_v = any(x.reads & before.terms.keys() for x in moments) or before.process.entry
        if before.takes_a_maximum or reads_v:
            raise
        discount = replace(before.objective.discount, expr=ONE)
        return replace(before, objective=before.objective._replace(discount=discount))
    return before
