"""A solution by any method, as the functions that move the states under it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..models.contract import TIME, Answer
from ..models.moments import on_nodes
from ..problem import Problem
from ..problem.expressions import rewritten, symbol
from ..problem.form import Formula

Nodes = tuple[np.ndarray, ...]


class Solved:
    """A problem's functions under a solution, at any points."""

    def __init__(self, problem: Problem, answer: Answer) -> None:
        """The answer's axes are in the order of `problem.dimensions`."""
        self.problem, self.answer, self.axes = problem, answer, list(answer.axes.values())
        self.middles = [(x[1:] + x[:-1]) / 2 for x in self.axes]
        numbers = problem.fields.keys() - problem.values.keys()
        self.numbers = {k: np.float64(x) for k, x in answer.scalars.items() if k in numbers}
        self.at_nodes: dict[str, Any] = {**on_nodes(answer.axes), **answer.fields, **self.numbers}
        self.tables: dict[Formula, np.ndarray] = {}

    def table(self, formula: Formula) -> np.ndarray:
        """At the nodes. A stored definition is more exact than one from differences of them."""
        if formula not in self.tables:
            problem, at = self.problem, self.at_nodes
            stored = {
                x.expr: k for k, x in problem.outputs.definitions.items() if k in at and x.expr.args
            }
            done = {expr: symbol(name) for expr, name in stored.items()}
            own = replace(formula, expr=rewritten([formula.expr], lambda x: x, done)[0])
            for name in own.reads & (problem.terms.keys() - at.keys()):
                unknown, along = problem.terms[name]
                at[name] = at[unknown]
                for axis in along:
                    at[name] = np.gradient(at[name], self.axes[axis], axis=axis, edge_order=2)
            self.tables[formula] = np.nan_to_num(problem.evaluate(own, at), posinf=0, neginf=0)
        return self.tables[formula]

    def locate(self, points: np.ndarray) -> None:
        """Go to these points: find each one's nearest node, and its neighbours on the way."""
        count = len(self.problem.states)
        self.nearest: Nodes = tuple(map(np.searchsorted, self.middles, points.T))
        self.here = dict(zip(self.problem.dimensions, points.T, strict=True))
        for state, x in zip(self.problem.states, self.axes[:count], strict=True):
            self.here[state] = self.here[state].clip(x[0], x[-1])
        self._neighbours: list[tuple[Nodes, np.ndarray]] = []
        self.here |= {x: self.read(self.answer.fields[x]) for x in self.problem.controls}

    def read(self, table: np.ndarray) -> np.ndarray:
        """Linear from the nearest node, along each continuous state."""
        nearest = self.nearest
        for axis, state in enumerate(() if self._neighbours else self.problem.states):
            x, own, at = self.axes[axis], nearest[axis], self.here[state]
            other = (own + np.where(at > x[own], 1, -1)).clip(0, x.size - 1)
            share = (at - x[own]) / (x[other] - x[own] + (other == own))
            self._neighbours.append(((*nearest[:axis], other, *nearest[axis + 1 :]), share))
        values = table[nearest]
        return values + sum(share * (table[other] - values) for other, share in self._neighbours)

    def __call__(self, formula: Formula) -> np.ndarray:
        if formula.reads.isdisjoint(self.problem.terms):
            return self.problem.evaluate(formula, self.here | self.numbers)
        return self.read(self.table(formula))


def in_order(problem: Problem, answer: Answer) -> Answer:
    """With any time first, and the states as solvers hold them."""
    names = [*[TIME] * bool(problem.time), *problem.dimensions]
    order = [list(answer.axes).index(name) for name in names]
    fields = {name: x.transpose(order) for name, x in answer.fields.items()}
    return answer._replace(axes={name: answer.axes[name] for name in names}, fields=fields)


def solved_at(problem: Problem, answer: Answer, t: float = 0.0) -> Solved:
    """At the answer's prices, and as far as its nodes go. It is linear between any dates."""
    answer = in_order(problem, answer)
    if problem.time:
        (_, dates), *axes = answer.axes.items()
        k = int(np.searchsorted(dates, t, "right").clip(1, dates.size - 1)) - 1
        share = np.clip((t - dates[k]) / (dates[k + 1] - dates[k]), 0, 1)

        def at(x: np.ndarray) -> Any:
            if x.dtype.kind != "f" or share in (0, 1):
                return x[k + (share > 0.5)]
            return x[k] + share * (x[k + 1] - x[k])

        fields, scalars = (
            {k: at(x) for k, x in own.items()} for own in (answer.fields, answer.series)
        )
        problem = problem.at_date(t, {name: scalars[name] for name in problem.prices})
        answer = Answer(dict(axes) | problem.regimes, fields, scalars)
    else:
        problem = problem.at({name: answer.scalars[name] for name in problem.prices})
    for axis, side, _ in problem.cut_ends:
        if (edge := answer.axes[problem.states[axis]][-side]) != problem.intervals[axis].box[side]:
            problem = problem.with_cut(axis, side, edge)
    return Solved(problem, answer)
