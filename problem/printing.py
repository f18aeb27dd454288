"""A problem's equations as text."""

from collections.abc import Iterator, Mapping
from dataclasses import astuple

from ..models import Model
from ..models.contract import TIME
from . import passes
from .expressions import Expr, in_order, total
from .form import Control, Equation, Jump, Problem
from .lowering import traced
from .operators import generator_terms
from .translation import SHOCKS

MOST_CHARACTERS = 600
"""Of one expression. Written out, a graph whose parts are shared can be exponentially long."""

_INFIX = {
    "logical_or": ("or", 1),
    "logical_and": ("and", 2),
    "less": ("<", 3),
    "less_equal": ("<=", 3),
    "greater": (">", 3),
    "greater_equal": (">=", 3),
    "equal": ("==", 3),
    "not_equal": ("!=", 3),
    "add": ("+", 4),
    "subtract": ("-", 4),
    "multiply": ("*", 5),
    "divide": ("/", 5),
    "power": ("**", 7),
}
"""Each with how tightly it binds."""
_SUM, _SIGN, _ATOM = 4, 6, 8

Text = tuple[str, int]


def _bracketed(part: Text, least: int) -> str:
    return part[0] if part[1] >= least else f"({part[0]})"


def _infix(node: Expr, one: Text, other: Text) -> Text:
    sign, binding = _INFIX[node.op]
    if node.op == "power":
        return f"{_bracketed(one, _ATOM)}**{_bracketed(other, _ATOM)}", binding
    right = _bracketed(other, binding + (node.op not in ("add", "multiply")))
    if node.op == "add" and right.startswith("-"):
        sign, right = "-", right[1:]
    return f"{_bracketed(one, binding)} {sign} {right}", binding


def _text(node: Expr, parts: list[Text]) -> Text:
    listed = ", ".join(x for x, _ in parts)
    match node.op:
        case "number":
            return (
                (f"{node.data}", _ATOM)
                if node.is_boolean
                else (f"{node.data:.10g}", _SIGN if node.data < 0 else _ATOM)
            )
        case "symbol":
            return node.data, _ATOM
        case "negative":
            return f"-{_bracketed(parts[0], _SUM + 1)}", _SUM + 1
        case "where" if node.args[1].is_number(1) and node.args[2].is_number(0):
            return f"[{parts[0][0]}]", _ATOM
        case "generator" | "adjoint":
            return f"{'A' if node.op == 'generator' else 'A*'} {listed}", _SUM + 1
        case "max":
            return f"max over {', '.join(node.data)} of {{{listed}}}", _ATOM
        case "call":
            return f"{node.data}({listed})", _ATOM
        case "column":
            return f"{listed}[{node.data}]", _ATOM
        case "opaque":
            return f"{getattr(node.data, 'role', 'function')}({listed})", _ATOM
        case op if op in _INFIX:
            return _infix(node, *parts)
    return f"{node.op}({listed})", _ATOM


def written(expr: Expr, names: Mapping[Expr, str] = {}) -> str:
    """As Python would write it. A part that has one of the `names` goes by that name."""
    texts: dict[Expr, Text] = {x: (name, _ATOM) for x, name in names.items()}
    for node in in_order([expr], texts):
        text, binding = _text(node, [texts[x] for x in node.args])
        texts[node] = text[:MOST_CHARACTERS] + "..." * (len(text) > MOST_CHARACTERS), binding
    return texts[expr][0]


class _Page:
    def __init__(self, problem: Problem) -> None:
        self.problem, outputs = problem, problem.outputs
        self.definitions = {
            k: x.expr for k, x in {**outputs.constants, **outputs.definitions}.items()
        }
        self.names = {x: name for name, x in reversed(self.definitions.items()) if x.args}

    def __call__(self, expr: Expr) -> str:
        return written(expr, self.names)

    def _place(self, equation: Equation) -> str:
        if equation.field is None:
            return f"{equation.label}: "
        if equation.end is None:
            return f"{equation.field}: "
        state, side = equation.end
        return f"{equation.field} at {self._end(state, side)}: "

    def _end(self, state: str, side: int) -> str:
        if state == TIME and self.problem.time:
            return f"{TIME} = {self.problem.time.horizon:g}"
        interval = self.problem.intervals[self.problem.states.index(state)]
        place = self(interval.limits[side].expr) if interval.limits else f"{interval.box[side]:g}"
        return f"{state} = {place}"

    def _is_cut(self, equation: Equation) -> bool:
        cuts = [(self.problem.states[axis], side) for axis, side, _ in self.problem.cut_ends]
        return equation.end in cuts

    def equations(self) -> Iterator[str]:
        problem, has_density = self.problem, "g" in self.problem.outline.fields
        for equation in problem.equations:
            if not self._is_cut(equation) and (has_density or equation.field != "g"):
                gap = ", ".join(map(self, equation.branches))
                yield (
                    self._place(equation) + f"0 = {f'min({gap})' if equation.branches[1:] else gap}"
                )
        for axis, side, end in problem.ends:
            state = problem.states[axis]
            if end.kind == "constraint" and not end.is_cut:
                yield f"At {self._end(state, side)}, the controls keep {state} inside."
            elif not problem.objective:
                given = [x.field for x in problem.equations if x.end == (state, side)]
                if others := [k for k, x in problem.fields.items() if x.axes and k not in given]:
                    kind = "is open" if end.kind == "open" else "reflects"
                    yield f"The end {self._end(state, side)} {kind} for {', '.join(others)}."

    def _jump(self, jump: Jump) -> str:
        when = f"At the rate {self(jump.rate.expr)}" if jump.rate else "At any time"
        steps = [
            f"draws {k} from {x.described(self.problem.values)}" for k, x in jump.draws.items()
        ]
        steps += [f"chooses {name} in {self._limits(x)}" for name, x in jump.choices.items()]
        steps += [f"sets {state} to {self(x.expr)}" for state, x in jump.to.items()]
        steps += [] if jump.cost.is_zero else [f"costs {self(jump.cost.expr)}"]
        return (
            f"{when}, {jump.name} {', '.join(steps)}."
            + " It may be turned down." * jump.is_optional
        )

    def _limits(self, control: Control) -> str:
        low, high, _ = control
        return f"[{self(low.expr) if low else '-inf'}, {self(high.expr) if high else 'inf'}]"

    def process(self) -> Iterator[str]:
        problem, process = self.problem, self.problem.process
        if problem.objective:
            switches = {x.label for x in process.rates()}
            terms = [
                x
                for x in generator_terms(problem)
                if switches.isdisjoint(y.data for y in (x, *x.args) if y.op == "symbol")
            ]
            kinds = ["switches'"] * bool(process.switches) + ["jumps'"] * bool(process.jumps)
            yield f"A v = {self(total(terms))}" + "".join(f" + the {x} terms" for x in kinds)
        for state, drift, volatility in zip(problem.states, *process[:2], strict=True):
            if not (problem.objective or (drift.is_zero and volatility.is_zero)):
                yield f"d{state} = ({self(drift.expr)}) dt + ({self(volatility.expr)}) dW_{state}"
        values = {x.name: [self(each.expr) for each in x.values] for x in problem.regime_axes}
        for state, start, end, rate in process.switches:
            old, new = values[state][start], values[state][end]
            yield f"{state} switches from {old} to {new} at the rate {self(rate.expr)}."
        yield from map(self._jump, process.landing)
        for name, direction, cost in process.pushes:
            moves = ", ".join(f"{state} by {self(x.expr)}" for state, x in direction.items())
            yield f"Each unit of {name} moves {moves}, at the cost {self(cost.expr)}."
        for entry in process.entry.points if process.entry else ():
            place = ", ".join(f"{state} = {self(x.expr)}" for state, x in entry.at.items())
            yield f"Entrants arrive at {place}, at the rate {self(entry.rate.expr)}."

    def quantities(self) -> Iterator[str]:
        problem = self.problem
        for name, control in problem.controls.items():
            rule = f", by the rule {self(control.rule.expr)}" if control.rule else ""
            yield f"{name} in {self._limits(control)}{rule}"
        for role, source in problem.sources.items():
            if role.startswith(SHOCKS) and source.trace.kind != "opaque":
                yield f"{role} = {self(source.trace.nodes.flat[0])}"
        for name, path in problem.time.paths.items() if problem.time and not problem.risk else ():
            yield f"{name}({TIME}) = {self(path.expr)}"
        for name, expr in self.definitions.items():
            others = {x: other for x, other in self.names.items() if x is not expr}
            yield f"{name} = {written(expr, others)}"
        for name, moment in problem.outputs.moments.items():
            yield f"{name} = mean({self(moment.expr)})"
        for name, (statistic, _) in problem.outputs.statistics.items():
            yield f"{name} = {type(statistic).__name__}({', '.join(map(str, astuple(statistic)))})"
        for name, moment in problem.outputs.derived.items():
            yield f"{name} = {self(moment.expr)}"


def equations_of(model: Model) -> list[str]:
    """A line for each, with the parameters by name and the calls of conditions as written."""
    problem = traced(model)
    for step in (passes.name_derivatives_once, passes.simplify, passes.drop_idle_parts):
        problem = step(problem)
    page = _Page(passes.state_equations(passes.push_on_ends(problem)))
    return [*page.equations(), *page.process(), *page.quantities()]
