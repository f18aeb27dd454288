"""A model and its known answer in other units: an affine change of a state, of time, or of v.

With x' = k x, t' = t / p and v' = m v + c, the HJB equation keeps its form if

    drift' = p k drift,   volatility' = sqrt(p) |k| volatility,   rate' = p rate,
    payoff' = p (m payoff + c (discount + death)),   exit_value' = m exit_value + c.

A negative k mirrors the state. Parameters, prices, controls, definitions and moments keep their
units: each of the user's functions is handed its arguments in the old ones.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..models import (
    Control,
    Diffusion,
    Equilibrium,
    Fluctuations,
    Impulse,
    Jump,
    Point,
    Push,
    Regimes,
    Slope,
    System,
    Transition,
    Value,
)
from ..models.arrays import Array
from ..models.contract import TIME
from ..models.declared import jumps
from ..models.declared.parts import MPC, Component, End, Statistic
from ..models.declared.structure import atom_name
from .known import AtPoint, Exact, Known
from .signatures import arguments_of, combined, named, taking

Affine = tuple[float, float]
"""A quantity in the new units is the first number times the old one, plus the second."""


@dataclass(frozen=True)
class Units:
    states: tuple[str, ...] = ()
    """Those that are scaled: one state, or all of a vector's."""
    scale: float = 1.0
    period: float = 1.0
    """The new unit of time, in old ones."""
    value: str = "v"
    """The unknown function that is scaled and shifted."""
    factor: float = 1.0
    shift: float = 0.0

    def of_state(self, state: str) -> float:
        return self.scale if state in self.states else 1.0


def _times(factor: float, function: Any, shift: float = 0.0) -> Any:
    if (factor, shift) == (1, 0):
        return function
    plain = np.array(function) if isinstance(function, list) else function
    return combined(lambda x: factor * x + shift, plain)


class _Change:
    """Restates the parts that all declarations have."""

    def __init__(self, units: Units, model: Diffusion | System) -> None:
        self.units, self.order = units, list(model.outline.states)
        self.affine: dict[str, Affine] = {}
        """For each name that a function may take or a result may hold, if its units change."""
        for state in units.states:
            self.affine[state] = self.affine[f"mean_{state}"] = units.scale, 0.0
        self.affine[units.value] = units.factor, units.shift
        self.renamed: dict[str, str] = {}
        """The names that a mirror exchanges."""

    def _old(self, name: str, new: Any) -> Any:
        # A condition calls an unknown function at a point. Elsewhere it is taken as an array.
        if callable(new) and not hasattr(new, "shape"):
            scales = [self.units.of_state(x) for x in self.order]
            return lambda *at: self._old(
                name, new(*(k * x for k, x in zip(scales, at, strict=True)))
            )
        factor, shift = self.affine.get(name, (1.0, 0.0))
        return new if (factor, shift) == (1, 0) else (new - shift) / factor

    def function(self, old: Any, factor: float = 1.0, shift: float = 0.0) -> Any:
        """The same function of arguments in the new units, with its result scaled and shifted."""
        if not callable(old):
            return old if old is None else _times(factor, old, shift)
        names = {name: self.renamed.get(name, name) for name in arguments_of(old)}

        def new(**at: Any) -> Any:
            return old(**{name: self._old(name, at[key]) for name, key in names.items()})

        return _times(factor, taking(names.values(), new), shift)

    def functions(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.function(x) for name, x in entries.items()}

    def worth(self, old: Any) -> Any:
        """A function in the units of v."""
        return self.function(old, self.units.factor, self.units.shift)

    def scale_of(self, key: str) -> float:
        return self.affine.get(key, (1.0, 0.0))[0]

    def ordered(self, key: str, ends: list[Any]) -> tuple[Any, ...]:
        return tuple(ends[::-1] if self.scale_of(key) < 0 else ends)

    def interval(self, key: str, ends: Any) -> Any:
        return self.ordered(key, [self.function(x, self.scale_of(key)) for x in ends])

    def process(self, model: Diffusion | System) -> dict[str, Any]:
        period, scale = self.units.period, self.scale_of
        return {
            "drift": {x: self.function(f, period * scale(x)) for x, f in model.drift.items()},
            "volatility": {
                x: self.function(f, period**0.5 * abs(scale(x)))
                for x, f in model.volatility.items()
            },
            "correlation": {
                (x, y): self.function(f, float(np.sign(scale(x) * scale(y))))
                for (x, y), f in model.correlation.items()
            },
            "define": self.functions(model.define) | self.variables(model.moments),
            "moments": self.moments(model.moments),
        }

    def variables(self, moments: Mapping[str, Any]) -> dict[str, Any]:
        """A definition for each statistic, in whose units it keeps its value."""
        found = {}
        for name, x in moments.items():
            if isinstance(x, Statistic):
                factor = self.units.period * self.scale_of(x.wealth) if isinstance(x, MPC) else 1.0
                found[f"behind_{name}"] = self.function(named(x.variable), factor)
        return found

    def moments(self, moments: Mapping[str, Any]) -> dict[str, Any]:
        found = {}
        for name, x in moments.items():
            if isinstance(x, MPC):
                x = replace(x, over=x.over / self.units.period)
            is_plain = not isinstance(x, Statistic)
            found[name] = self.function(x) if is_plain else replace(x, variable=f"behind_{name}")
        return found


class _OfSystem(_Change):
    def __init__(self, units: Units, model: System) -> None:
        super().__init__(units, model)
        for name, (unknown, axes) in model.terms.items():
            per_state = np.prod([units.of_state(self.order[axis]) for axis in axes])
            if axes:
                self.affine[name] = float(self.scale_of(unknown) / per_state), 0.0

    def _end(self, end: Any) -> Any:
        return end if isinstance(end, str) else self.functions(end)

    def restated(self, model: System) -> System:
        same = (1.0, 0.0)
        return model.copy_with(
            **self.process(model),
            states={x: self.interval(x, ends) for x, ends in model.states.items()},
            unknowns={
                x: self.function(guess, *self.affine.get(x, same))
                for x, guess in model.unknowns.items()
            },
            equations={x: self.function(f, self.units.period) for x, f in model.equations.items()},
            conditions=self.functions(model.conditions),
            boundaries={
                x: self.ordered(x, list(map(self._end, ends)))
                for x, ends in model.boundaries.items()
            },
        )


class _OfAgents(_Change):
    """For a `Diffusion`, and for what is built on one."""

    def __init__(self, units: Units, agents: Diffusion) -> None:
        super().__init__(units, agents)
        for name, axes in agents.derivatives.items():
            per_state = np.prod([units.of_state(agents.continuous[axis]) for axis in axes])
            self.affine[name] = float(units.factor / per_state), 0.0
        self.affine |= {
            k: self.affine[x[0]] for k, x in agents.stacks.items() if x[0] in self.affine
        }
        self.affine |= dict.fromkeys(agents.outline.scalars, (units.scale, 0.0))
        self.affine |= {f"{name}_rate": (units.period, 0.0) for name in agents.jumps}
        self.affine["entrant_value"] = units.factor, units.shift
        for state in units.states if units.scale < 0 else ():
            self.renamed |= {atom_name(state, side): atom_name(state, 1 - side) for side in (0, 1)}

    def _state(self, name: str, state: Any) -> Any:
        if isinstance(state, Regimes):
            if state.rates is None:
                return state
            rates = [[self.function(x, self.units.period) for x in row] for row in state.rates]
            return Regimes(state.values, rates)
        if isinstance(state, Component):
            return Component(state.vector, self.interval(name, state.ends))
        return self.interval(name, state)

    def _end(self, key: str, end: End, agents: Diffusion) -> End:
        if isinstance(end, Slope):
            return Slope(self.function(end.slope, self.units.factor / self.scale_of(key)))
        if isinstance(end, Value):
            return Value(self.worth(end.value))
        pays_nothing = end == "absorb" and agents.exit_value is None
        return Value(self.units.shift) if pays_nothing and self.units.shift else end

    def _entry(self, entry: Any) -> Any:
        units = self.units
        if isinstance(entry, list | tuple):
            return list(map(self._entry, entry))
        if isinstance(entry, Point):
            at = {x: self.function(f, self.scale_of(x)) for x, f in entry.at.items()}
            return Point(at, self.function(entry.rate, units.period))
        return self.function(entry, units.period / abs(units.scale) ** len(units.states))

    def _jump(self, jump: Jump | Impulse | Push) -> Jump | Impulse | Push:
        """Draws, choices and the unit of a push stay as they are."""
        cost = self.function(jump.cost, self.units.factor)
        moves = {x: self.function(f, self.scale_of(x)) for x, f in jumps.moves(jump).items()}
        if isinstance(jump, Push):
            return Push(moves, cost)
        choose = {k: Control(*map(self.function, (x.low, x.high))) for k, x in jump.choose.items()}
        jump = replace(jump, to=moves, cost=cost, choose=choose)
        if isinstance(jump, Jump):
            return replace(jump, rate=self.function(jump.rate, self.units.period))
        return jump

    def _payoff(self, agents: Diffusion) -> Any:
        units = self.units
        payoff = self.function(agents.payoff, units.period * units.factor)
        if not units.shift:
            return payoff
        rates = self.function(agents.discount), self.function(agents.death or 0.0)
        annuity = units.period * units.shift
        return combined(lambda flow, rho, death: flow + annuity * (rho + death), payoff, *rates)

    def _agents(self, agents: Diffusion) -> Diffusion:
        return agents.copy_with(
            **self.process(agents),
            states={name: self._state(name, x) for name, x in agents.states.items()},
            focus={x: self.interval(x, ends) for x, ends in agents.focus.items()},
            payoff=self._payoff(agents),
            discount=self.function(agents.discount, self.units.period),
            death=self.function(agents.death, self.units.period),
            exit_value=self.worth(agents.exit_value),
            entry=self._entry(agents.entry),
            jumps={name: self._jump(x) for name, x in agents.jumps.items()},
            controls={
                name: Control(*map(self.function, (x.low, x.high, x.rule)))
                for name, x in agents.controls.items()
            },
            boundaries={
                key: self.ordered(key, [self._end(key, end, agents) for end in ends])
                for key, ends in agents.boundaries.items()
            },
        )

    def restated(self, model: Any) -> Any:
        if isinstance(model, Diffusion):
            return self._agents(model)
        if isinstance(model, Equilibrium):
            self.affine |= dict.fromkeys(model.rates.values(), (self.units.period, 0.0))
            agents = model.agents if model.moments else model.diffusion
            conditions = self.functions(model.conditions)
            return model.copy_with(
                diffusion=self._agents(agents), conditions=conditions, moments={}
            )
        self.affine[TIME] = 1 / self.units.period, 0.0
        if isinstance(model, Fluctuations):
            period = self.units.period
            return model.copy_with(
                model=self.restated(model.model),
                states={name: self._state(name, x) for name, x in model.states.items()},
                drift={k: self.function(x, period) for k, x in model.drift.items()},
                volatility={k: self.function(x, period**0.5) for k, x in model.volatility.items()},
                horizon=model.length / period,
                history=self.functions(model.history),
            )
        return model.copy_with(
            model=self.restated(model.model),
            start=model.start and self.restated(model.start),
            horizon=self.function(model.horizon, 1 / self.units.period),
            paths=self.functions(model.paths),
            terminal=self.worth(model.terminal),
        )


def agents_in(model: Diffusion | Equilibrium | Transition | Fluctuations) -> Diffusion:
    if isinstance(model, Fluctuations):
        return model.at_rest.agents
    return model if isinstance(model, Diffusion) else model.agents


def _mirrored_distribution(g_c: Exact, known: Known, state: str) -> Exact | None:
    """P(-X <= -x) is P(X <= top) - P(X <= x), unless mass sits at a point."""
    outline = known.model.outline
    axis, top = outline.states.index(state), outline.wholes.get(state, outline.box[state])[1]
    if outline.atoms or (top is None and len(outline.states) > 1):
        return None
    if len(outline.states) == 1:
        return lambda x: 1 - g_c(x)
    return lambda *at: g_c(*at[:axis], top + 0 * at[axis], *at[axis + 1 :]) - g_c(*at)


def _in_reverse(names: list[str]) -> dict[str, str]:
    """Thresholds are numbered from the lowest."""
    found = dict[str, str]()
    for kind in {x[:-2] for x in names if re.fullmatch(r"\w+_threshold_\d", x)}:
        numbered = sorted(x for x in names if x[:-2] == kind)
        found |= zip(numbered, numbered[::-1], strict=True)
    return found


def converted(known: Known, units: Units) -> Known:
    """The same problem and the same answer, in other units."""
    old = known.model
    change = _OfSystem(units, old) if isinstance(old, System) else _OfAgents(units, agents_in(old))
    model, states, g_c = change.restated(old), old.outline.states, known.g_c
    names = change.renamed | (_in_reverse([*known.scalars]) if units.scale < 0 else {})
    if g_c and units.scale < 0:
        g_c = _mirrored_distribution(g_c, known, units.states[0])

    def new(name: str, value: Array) -> Array:
        factor, shift = change.affine.get(name, (1.0, 0.0))
        return factor * value + shift

    def exact(name: str, function: Exact) -> Callable[..., Array]:
        def in_new_units(*at: Array) -> Array:
            # A path takes only the first state, which is time.
            pairs = zip(states, at, strict=False)
            return new(name, function(*(x / change.scale_of(state) for state, x in pairs)))

        return in_new_units

    return replace(
        known,
        model=model,
        v=known.v and exact("v", known.v),
        g_c=g_c and exact("g_c", g_c),
        fields={name: exact(name, x) for name, x in known.fields.items()},
        series={name: exact(name, x) for name, x in known.series.items()},
        scalars={names.get(name, name): new(name, x) for name, x in known.scalars.items()},
        points={
            name: AtPoint(
                field, {state: new(state, x) for state, x in at.items()}, new(field, value)
            )
            for name, (field, at, value) in known.points.items()
        },
    )
