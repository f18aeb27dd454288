"""The generator of the process, and the Bellman equation, written out once as sums of terms.

A new kind of motion is one more term here.
"""

import numpy as np

from ..models.declared.functions import Term
from ..models.declared.regimes import reachable
from . import expressions
from .expressions import Expr, Reading, rewritten, symbol, total
from .form import Problem, Switch
from .simplification import simplified


def switch_gain(problem: Problem, switch: Switch) -> Expr:
    """What a switch adds to v: v(x, z_end) - v(x, z_start) in the regime that it leaves, else 0."""
    values = next(x.values for x in problem.regime_axes if x.name == switch.state)
    point = [
        values[switch.end].expr if x == switch.state else symbol(x) for x in problem.dimensions
    ]
    gain = expressions.at(Reading(Term("v"), "v"), *point) - symbol("v")
    is_leaving = expressions.apply(np.equal, symbol(switch.state), values[switch.start].expr)
    return expressions.where(is_leaving, gain, 0.0)


def generator_terms(problem: Problem) -> list[Expr]:
    """A v = sum_i drift_i v_i + sum_ij covariance_ij v_ij / 2 + sum of rate * gain over jumps.

    The gain from a switch or a jump is left as a symbol, named by the label of its rate, since each
    method reads it in its own way. `switch_gain` spells out a switch's, and `outcomes.py` a jump's.
    """
    process, terms = problem.process, []

    def v(*axes: int) -> Expr:
        return symbol(problem.derivative(*axes))

    for k, (drift, volatility) in enumerate(zip(process.drift, process.volatility, strict=True)):
        terms += [drift.expr * v(k), volatility.expr**2 / 2 * v(k, k)]
    for (i, j), correlation in process.correlations.items():
        one, other = process.volatility[i].expr, process.volatility[j].expr
        terms.append(correlation.expr * one * other * v(i, j))
    terms += [x.expr * symbol(x.label) for x in process.rates()]
    return [x for x in simplified(terms) if not x.is_number(0)]


def bellman_terms(problem: Problem, motion: list[Expr]) -> list[Expr]:
    """payoff + A v - (discount + death) v, with these terms for A v."""
    assert problem.objective
    rates = filter(None, (problem.objective.discount, problem.process.death))
    terms = [problem.objective.payoff.expr, *motion, *(-(x.expr * symbol("v")) for x in rates)]
    return [x for x in simplified(terms) if not x.is_number(0)]


def action_gains(problem: Problem) -> list[Expr]:
    """What each impulse would add to v, and each push for a unit of distance."""
    gains = [symbol(x.gain) for x in problem.process.impulses]
    for _, direction, cost in problem.process.pushes:
        slopes = {x: symbol(problem.derivative(problem.states.index(x))) for x in direction}
        gains.append(total(direction[x].expr * slopes[x] for x in direction) - cost.expr)
    return simplified(gains)


def expanded(problem: Problem, expr: Expr) -> Expr:
    """With the generator written out, and each maximum taken at controls that are given."""
    gains = {x.rate.label: switch_gain(problem, x) for x in problem.process.switches}

    def rule(node: Expr) -> Expr:
        if node.op == "generator":
            return expressions.substituted(total(generator_terms(problem)), gains)
        return node.args[0] if node.op == "max" else node

    return rewritten([expr], rule)[0]


def leads(problem: Problem, state: str) -> np.ndarray:
    """Whether the row's regime can lead to the column's. A rate that varies may be positive."""
    if problem.jumps_along(state):
        return np.ones((problem.regimes[state].size,) * 2, bool)
    own = (x for x in problem.process.switches if x.state == state)
    possible = [x for x in own if problem.varies(x.rate) or problem.number(x.rate)]
    return reachable(problem.regimes[state].size, [(x.start, x.end) for x in possible])
