"""The first pass of lowering: a declaration's functions are traced, and put in their places.

This is the only module that knows the kinds of declaration.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..models import Diffusion, Equilibrium, Fluctuations, System, Transition, Value
from ..models.contract import TIME
from ..models.declared import jumps, parts
from ..models.declared.diffusion import control_role
from ..models.declared.equilibrium import condition_role
from ..models.declared.functions import Points, Scope, Term
from ..models.declared.ranges import CORRELATION_LIMITS
from ..models.declared.structure import TERMINAL
from ..models.declared.system.declaration import equation_role, guess_role
from ..models.declared.transition.declaration import path_role
from ..models.moments import moment_role
from ..models.parameters import FINITE, NON_NEGATIVE, Range
from . import calls
from .expressions import ZERO, number, numeric, substituted, total
from .form import (
    Arrival,
    Boundary,
    Control,
    Entry,
    Equation,
    Field,
    Formula,
    Interval,
    Jump,
    Objective,
    Outputs,
    Problem,
    Process,
    Push,
    Regimes,
    Risk,
    Source,
    Switch,
    Time,
)
from .tracing import Tracer

RATE = NON_NEGATIVE, "A rate cannot be negative."
CORRELATION = Range(-1, 1, True, True), CORRELATION_LIMITS
PROBE_DATES = 64
SHOCKS = "the shocks' "
"""Begins the label of each function of theirs."""
BOUNDS = "low", "high"


class _Formulas(Tracer):
    def __call__(self, role: str, allowed: Range = FINITE, reason: str = "") -> Formula:
        return Formula(role, self.expression(role), allowed, reason)

    def optional(self, role: str, *limits: Any) -> Formula | None:
        return self(role, *limits) if role in self.scope.bound else None

    def each(self, roles: Mapping[str, str]) -> dict[str, Formula]:
        return {name: self(role) for name, role in roles.items()}

    def sources(self, but: Collection[str] = ()) -> dict[str, Source]:
        """Every function, also those that only the declaration calls, such as a range's ends."""
        scope = self.scope
        roles = (x for x in scope.bound if x not in but and x not in scope.components)
        return {role: Source(scope.bound[role].function, self.trace(role)) for role in roles}


def _distinct(probe: Points, states: Collection[str]) -> dict[str, np.ndarray]:
    """With values that differ between the unknowns, so that no two can be mistaken."""
    return {
        name: x if name in states else np.concatenate([x[k % x.size :], x[: k % x.size]])
        for k, (name, x) in enumerate(probe.items())
    }


def _boundary(model: Diffusion, formulas: _Formulas, state: str, side: int) -> Boundary:
    role, declared = model.end_role(state, side), model.declared_end(state, side)
    is_cut = model.is_cut(state, side)
    if is_cut and callable(model.end_function(state, side)):
        # The slope on a cut is ours, and no function of the user's.
        given = Formula(role, formulas.opaque(role))
    else:
        given = Formula(role, formulas.expression(role, {state: model.box[state][side]}))
    stops = isinstance(model.end(state, side), Value)
    return Boundary(
        "constraint" if declared == "constrain" else "value" if stops else "slope",
        given,
        declared if declared in ("reflect", "absorb") else None,  # type: ignore[arg-type]
        is_cut,
        model.is_infinite(state, side),
    )


def _entry(model: Diffusion, formulas: _Formulas) -> Entry | None:
    if model.entry is None:
        return None
    densities, points = list(map(formulas.expression, model.entry_densities)), []
    for role in model.entry_points:
        roles = {state: f"{role}.at['{state}']" for state in model.states}
        place = formulas.each({k: x for k, x in roles.items() if x in model.scope.bound})
        points.append(Arrival(place, formulas(f"{role}.rate", *RATE)))
    density = Formula("entry", total(densities), NON_NEGATIVE) if densities else None
    return Entry(density, tuple(points))


def _jump(
    model: Diffusion, formulas: _Formulas, name: str, jump: parts.Jump | parts.Impulse
) -> Jump:
    role = partial(jumps.role, name)
    return Jump(
        name,
        formulas.optional(role("rate"), *RATE),
        formulas.each({state: role("to", state) for state in jump.to}),
        formulas(role("cost")),
        jumps.laws(model, name),
        {
            choice: Control(*(formulas.optional(f"{role('choose', choice)}.{x}") for x in BOUNDS))
            for choice in jump.choose
        },
        jumps.choice_fields(model.jumps)[name],
        isinstance(jump, parts.Jump) and jump.optional,
    )


def _push(formulas: _Formulas, name: str, push: parts.Push) -> Push:
    direction = formulas.each({x: jumps.role(name, "direction", x) for x in push.direction})
    return Push(name, direction, formulas(jumps.role(name, "cost")))


def _process(model: Diffusion, formulas: _Formulas) -> Process:
    landing = [
        _jump(model, formulas, k, x)
        for k, x in model.jumps.items()
        if not isinstance(x, parts.Push)
    ]
    return Process(
        tuple(formulas(f"drift['{state}']") for state in model.continuous),
        tuple(formulas(f"volatility['{state}']") for state in model.continuous),
        {pair: formulas(role, *CORRELATION) for pair, role in model.pairs.items()},
        tuple(Switch(*x[:3], formulas(x.role, *RATE)) for x in model.switches),
        formulas.optional("death", *RATE),
        _entry(model, formulas),
        model.escapes,
        tuple(x for x in landing if x.rate),
        tuple(x for x in landing if not x.rate),
        tuple(_push(formulas, k, x) for k, x in model.jumps.items() if isinstance(x, parts.Push)),
    )


def _regimes(model: Diffusion, formulas: _Formulas, state: str) -> Regimes:
    roles = [f"states['{state}'].values[{k}]" for k in range(model.regimes[state].size)]
    roles.sort(key=lambda role: float(model.scope.evaluate(role, {})))
    return Regimes(state, tuple(map(formulas, roles)))


def _terms(model: Diffusion) -> dict[str, Term]:
    terms = {name: Term("v", tuple(sorted(axes))) for name, axes in model.derivatives.items()}
    named, own = set(terms.values()), range(len(model.continuous))
    # A state may be called v_x. The generator still needs the derivative that this hides.
    for axes in (*((k,) for k in own), *((k, k) for k in own), *model.pairs):
        if Term("v", axes) not in named:
            terms[f"v_({' '.join(model.continuous[k] for k in axes)})"] = Term("v", axes)
    return {"v": Term("v"), **terms}


def _outputs(
    model: Diffusion | System,
    formulas: _Formulas,
    definitions: Mapping[str, Formula],
    constants: Mapping[str, Formula],
) -> tuple[Outputs, dict[str, Source]]:
    """With the sources of the derived moments, which have a scope of their own."""
    means, statistics, derived = model.moments_by_kind
    outputs = Outputs(
        definitions,
        constants,
        formulas.each({name: moment_role(name) for name in means}),
        statistics={name: (x, formulas(moment_role(name))) for name, x in statistics.items()},
    )
    if not derived:
        return outputs, {}
    own = _of_scalars(model.scope_of_scalars(), formulas.moving)
    return outputs._replace(derived=own.each(own.scope.definitions)), own.sources()


def _of_scalars(scope: Scope, moving: Collection[str]) -> _Formulas:
    """For functions of single numbers, of which any that differ will do for a probe."""
    probe = {name: np.float64(1.382 + k / 7) for k, name in enumerate(scope.variables)}
    return _Formulas(scope, probe, (), moving)


def of_diffusion(model: Diffusion, moving: Collection[str]) -> Problem:
    scope = model.scope
    formulas = _Formulas(scope, _distinct(model.probe(), model.states), scope.variables, moving)
    # The definitions come first, so that a fault in one is laid at its own door.
    definitions = formulas.each(model.narrow_definitions)
    constants = {name: definitions.pop(name) for name in model.constants}
    outputs, sources = _outputs(model, formulas, definitions, constants)
    intervals = tuple(
        Interval(
            state,
            box,
            model.extent[state],
            model.focus_box[state],
            (_boundary(model, formulas, state, 0), _boundary(model, formulas, state, 1)),
        )
        for state, box in model.box.items()
    )
    return Problem(
        model=model,
        intervals=intervals,
        regime_axes=tuple(_regimes(model, formulas, state) for state in model.regimes),
        fields=dict.fromkeys(("v", "g"), Field(tuple(model.dimensions))),
        terms=_terms(model),
        controls={
            name: Control(*(formulas.optional(control_role(name, x)) for x in Control._fields))
            for name in model.controls
        },
        process=_process(model, formulas),
        objective=Objective(
            formulas("payoff"),
            formulas("discount"),
            formulas.optional("exit_value"),
            formulas.optional(TERMINAL),
        ),
        outputs=outputs._replace(atoms=model.atoms),
        values=scope.values,
        allowed={name: x.range for name, x in model.parameter_table.items()},
        sources=formulas.sources(but=[model.end_role(*end) for end in model.cut_ends]) | sources,
    )


def _with_prices(
    agents: Problem, model: Equilibrium, moving: Collection[str], is_steady: bool = True
) -> Problem:
    formulas = _of_scalars(model.scope.at(prices := model.central_prices), moving)
    at_rest = dict.fromkeys(model.rates.values() if is_steady else (), ZERO)
    gaps = {name: formulas.expression(condition_role(name)) for name in model.conditions}
    fields = {name: Field((), search=x) for name, x in model.ranges.items()}
    for name, rate in () if is_steady else model.rates.items():
        fields[name] = fields[name]._replace(
            rate=rate, is_predetermined=name in model.predetermined
        )
    return replace(
        agents.at(prices),
        model=model,
        fields={**agents.fields, **fields},
        equations=tuple(Equation(k, None, (substituted(x, at_rest),)) for k, x in gaps.items()),
        sources={**formulas.sources(), **agents.sources},
    )


def of_equilibrium(model: Equilibrium, moving: Collection[str]) -> Problem:
    moving = {*moving, *model.prices}
    return _with_prices(of_diffusion(model.agents, moving), model, moving)


def of_transition(
    model: Transition, before: Problem, after: Problem, free: Collection[str] = ()
) -> Problem:
    moving = {*free, *model.paths, *model.prices}
    problem = of_diffusion(model.agents, moving)
    if isinstance(model.after, Equilibrium):
        problem = _with_prices(problem, model.after, moving, is_steady=False)
    dates = np.linspace(0, 1, PROBE_DATES) ** 3 * model.length
    formulas, paths = _Formulas(model.scope, {TIME: dates}, (), [TIME, *free]), {}
    # In a path, the name of a parameter that moves stands for its value without the path.
    usual = {name: number(model.scope.values[name]) for name in model.paths}
    for name in model.paths:
        role, allowed = path_role(name), problem.allowed[name]
        expr = substituted(formulas.expression(role), usual)
        paths[name] = Formula(role, expr, allowed, f"It leaves the range of {name}, {allowed}.")
    time = Time(model.length, paths, before, after, model.no_start, model.start is not None)
    return replace(
        problem,
        model=model,
        time=time,
        fields={name: x._replace(axes=(TIME, *x.axes)) for name, x in problem.fields.items()},
        values={**model.scope.values, **problem.values},
        sources={**problem.sources, **formulas.sources()},
    )


def of_fluctuations(model: Fluctuations, at_rest: Problem) -> Problem:
    """`at_rest` is the problem of the economy without aggregate risk."""
    dates = np.linspace(0, model.length, PROBE_DATES)
    probe = {TIME: dates, **model.history_at(dates)}
    sources = _Formulas(model.scope, probe, list(probe)).sources()
    own = {SHOCKS + role: x for role, x in sources.items()}
    risk = Risk(model.shocks, model.parameter_at, model.history_at, model.length)
    return replace(at_rest, model=model, risk=risk, sources={**at_rest.sources, **own})


def _intervals(model: System, formulas: _Formulas) -> tuple[Interval, ...]:
    def end(axis: int, side: int) -> Boundary:
        return Boundary("open" if model.is_open(axis, side) else "slope")

    return tuple(
        Interval(
            state,
            box,
            box,
            box,
            (end(k, 0), end(k, 1)),
            (*map(formulas, model.range_roles(state)),),
        )
        for k, (state, box) in enumerate(model.box.items())
    )


def of_system(model: System, moving: Collection[str]) -> Problem:
    scope, states = model.scope, list(model.box)
    numbers = {name: np.float64(x) for name, x in model.guessed_numbers.items()}
    probe = _distinct(model.probe(), states) | numbers
    formulas = _Formulas(scope, probe, [*states, *model.terms], moving)
    definitions = formulas.each(scope.definitions)
    constants = {name: definitions.pop(name) for name in model.define if not model.varies(name)}
    equations = [
        Equation(equation_role(name), name, (formulas.expression(equation_role(name)),))
        for name in model.unknowns
    ]
    for axis, side, name in model.given_ends:
        role, state = model.end_role(axis, side, name), states[axis]
        residual = formulas.expression(role, {state: model.box[state][side]})
        equations.append(Equation(role, name, (residual,), (state, side)))
    callables = [*model.terms, *definitions]
    for name in model.conditions:
        gap = calls.traced_condition(formulas, condition_role(name), states, callables)
        equations.append(Equation(name, None, (gap,)))
    # A guess need not treat each point on its own, so it is not checked for that.
    guessed = {x: numeric(formulas.trace(guess_role(x)).nodes.flat[0]) for x in model.unknowns}
    fields = {k: Field(tuple(states), Formula(guess_role(k), x)) for k, x in guessed.items()}
    fields |= {x: Field((), formulas(f"scalars['{x}']")) for x in model.scalars}
    process = Process(
        tuple(formulas(f"drift['{state}']") for state in states),
        tuple(formulas(f"volatility['{state}']") for state in states),
        {(0, 1): formulas("correlation", *CORRELATION)} if len(states) > 1 else {},
    )
    guesses = [x.guess.label for x in fields.values() if x.guess]
    outputs, sources = _outputs(model, formulas, definitions, constants)
    of_the_density = [x.label for x in (*process.drift, *process.volatility, *outputs.under_g())]
    calls.require_solvable_calls(formulas, len(states), of_the_density)
    return Problem(
        model=model,
        intervals=_intervals(model, formulas),
        fields=fields,
        terms=model.terms,
        process=process,
        equations=tuple(equations),
        outputs=outputs,
        at_a_point=calls.at_any_point(equations, len(states), callables),
        values=scope.values,
        allowed={name: x.range for name, x in model.parameter_table.items()},
        # A guess is no part of the model.
        sources=formulas.sources(but=guesses) | sources,
    )
