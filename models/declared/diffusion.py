"""One agent's problem: a discounted payoff on a diffusion, with choices, exit and entry."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import ClassVar, Self

import numpy as np

from ..arrays import Array
from ..contract import LABELS, Answer, Box, Outline
from ..errors import InputError, require_choice
from ..parameters import NON_NEGATIVE, POSITIVE
from ..quadrature import Discrete, means
from .declaration import Declaration, by_name, normalised, require_distinct
from .functions import Function, Points, Scope, derivative_names, require_everywhere
from .moments import Beside, moment_role, moments_of
from .parts import Control, End, Point, Regimes, Slope, Value
from .regimes import Switch, reachable, require_connected, resolved

MAX_STATES = 2
THRESHOLDS = ("exit_threshold", *(f"exit_threshold_{k}" for k in range(1, 5)))
NAMED_ENDS = ("reflect", "absorb", "constrain")


def outline_of(
    box: Box, fields: Sequence[str] = (), moments: Sequence[str] = (), exits: bool = True
) -> Outline:
    """For a diffusion on this box, with these fields and moments of its own."""
    return Outline(
        box=box,
        fields=("v", "g", "g_c", "exits", *fields),
        graded=("v", "g", "g_c"),
        optional=("g", "g_c"),
        shown=("v", "g"),
        scalars=THRESHOLDS if exits and len(box) == 1 else (),
        moments=(*(f"mean_{state}" for state in box), *moments),
    )


def atom_name(state: str, side: int) -> str:
    return f"mass_at_{state}_{('min', 'max')[side]}"


def control_role(name: str, part: str) -> str:
    return f"controls['{name}'].{part}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Diffusion(Declaration):
    """The problem min(discount v - max(payoff + A v), v - exit_value) = 0 on a box.

    A is the generator of dx = drift dt + volatility dW, and the maximum is over the `controls`. A
    state is a range or `Regimes`; one left out of `drift` or `volatility` has none. `boundaries`
    maps a state to its (lower, upper) ends: "reflect" (the default), "absorb" (v is the exit value,
    or zero), "constrain" (the controls must keep the state inside), `Value(...)` or `Slope(...)`.
    `entry` is the density of entrants per unit of time, or a `Point`. Agents vanish, with nothing,
    at the rate `death`.

    Each function takes what it needs by name: states, `parameters`, controls, and the quantities in
    `define`. `moments` are means under the stationary density, and may use v too.
    """

    kind: ClassVar[str] = "diffusion"

    states: Mapping[str, tuple[Function, Function] | Regimes]
    discount: Function
    payoff: Function
    drift: Mapping[str, Function] = field(default_factory=dict)
    volatility: Mapping[str, Function] = field(default_factory=dict)
    exit_value: Function | None = None
    entry: Function | Point | None = None
    boundaries: Mapping[str, tuple[End, End]] = field(default_factory=dict)
    define: Mapping[str, Function] = field(default_factory=dict)
    moments: Mapping[str, Function] = field(default_factory=dict)
    name: str = "diffusion"
    controls: Mapping[str, Control] = field(default_factory=dict)
    correlation: Mapping[tuple[str, str], Function] = field(default_factory=dict)
    death: Function | None = None

    def _resolve(self) -> None:
        for role in (
            "states",
            "drift",
            "volatility",
            "boundaries",
            "define",
            "moments",
            "controls",
        ):
            self._set(**{role: by_name(role, getattr(self, role))})
        self._check_names()
        for state in self.box:
            self._check_ends(state)
        scope, chosen = self.scope, [*self.states, *self.controls]
        for role, function in self.functions().items():
            scope.add(role, function, self._may_use(role))
        if isinstance(self.entry, Point):
            self._check_point(self.entry)
        for name, control in self.controls.items():
            self._add_control(name, control)
        for name, function in self.moments.items():
            scope.add(moment_role(name), function, scope.variables)
        scope.add("discount", self.discount, chosen)
        self._check_rates()

    def _check_names(self) -> None:
        for role in ("drift", "volatility", "boundaries"):
            for name in getattr(self, role):
                require_choice(f"state in {role}", name, self.states)
                if name not in self.continuous:
                    raise InputError(
                        f"{name} has regimes, so it moves by its rates, not by {role}."
                    )
        if not 1 <= len(self.continuous) <= MAX_STATES:
            raise InputError(
                f"A Diffusion has one or two states (the limit is {MAX_STATES}), with any regimes "
                f"beside them; this one has {len(self.continuous)}."
            )
        names = {"state": self.states, "parameter": self.parameters, "definition": self.define}
        taken = [*LABELS, *THRESHOLDS, *(f"mean_{state}" for state in self.states)]
        taken += [atom_name(*end) for end in product(self.continuous, (0, 1))]
        # A state may be called v_x, and then hides that derivative.
        taken += derivative_names(self.continuous).keys() - self.states.keys()
        require_distinct(names | {"control": self.controls, "moment": self.moments}, taken)

    def _check_ends(self, state: str) -> None:
        ends = self.boundaries.get(state, ("reflect", "reflect"))
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f"boundaries['{state}'] must be a pair: (lower end, upper end).")
        for end in ends:
            if not isinstance(end, Value | Slope):
                require_choice("kind of end (or use Value or Slope)", end, NAMED_ENDS)

    def _may_use(self, role: str) -> list[str]:
        slopes = [self.end_role(*x) for x in self.ends if isinstance(self.end(*x), Slope)]
        if role in slopes:
            return [*self.states, "v"]
        is_given = role.startswith(("boundaries", "exit_value", "entry", "correlation"))
        return [*self.states, *(() if is_given else self.controls)]

    def _add_control(self, name: str, control: Control) -> None:
        if not isinstance(control, Control):
            raise InputError(f"controls['{name}'] must be a models.Control, not {control!r}.")
        others = [x for x in self.scope.variables if x != name]
        for part, allowed in (("low", self.states), ("high", self.states), ("rule", others)):
            if (function := getattr(control, part)) is not None:
                self.scope.add(control_role(name, part), function, allowed)

    def _check_point(self, point: Point) -> None:
        at = by_name("A Point's place", point.at)
        for state in at:
            require_choice("state in entry", state, self.states)
        for state in self.states:
            if state not in at:
                raise InputError(f"A Point gives every state, and this entry lacks {state}.")
            self.scope.add(f"entry.at['{state}']", at[state], ())
        self.scope.add("entry.rate", point.rate, ())
        self.entry_point()

    def _check_rates(self) -> None:
        scope = self.scope
        if not scope.needs["discount"]:
            stops = any(isinstance(self.end(*x), Value) for x in self.ends)
            ends = stops or self.exit_value is not None or self.death is not None
            (NON_NEGATIVE if ends else POSITIVE).checked("discount", self.discount_rate)
        for role in {"death", "correlation"} & scope.needs.keys():
            if not scope.needs[role]:
                self.evaluate(role, {})
        # One that varies may be positive somewhere.
        possible = [x for x in self.switches if scope.needs[x.role] or self.evaluate(x.role, {})]
        for state, values in self.regimes.items() if self.entry is None else ():
            own = [x for x in possible if x.state == state]
            require_connected(state, values, reachable(values.size, own))

    @cached_property
    def continuous(self) -> list[str]:
        return [name for name, x in self.states.items() if not isinstance(x, Regimes)]

    @cached_property
    def dimensions(self) -> list[str]:
        """The states in the order in which solvers hold them: regimes come last."""
        return [*self.continuous, *(x for x in self.states if x not in self.continuous)]

    @property
    def ends(self) -> list[tuple[str, int]]:
        return list(product(self.continuous, (0, 1)))

    @cached_property
    def derivatives(self) -> dict[str, tuple[int, ...]]:
        """The axes along which each of v's derivatives is taken, by its name."""
        return {k: x for k, x in derivative_names(self.continuous).items() if k not in self.states}

    @cached_property
    def scope(self) -> Scope:
        unknowns = ["v", *self.controls, *self.derivatives]
        return Scope(super().to_dict(), self.states, unknowns, self.define)

    @cached_property
    def box(self) -> Box:
        """The range of each continuous state at these parameters."""
        return {state: self._range_of(state) for state in self.continuous}

    @cached_property
    def _resolved_regimes(self) -> dict[str, tuple[Discrete, list[Switch]]]:
        jumping = {k: x for k, x in self.states.items() if isinstance(x, Regimes)}
        return {state: resolved(self.scope, state, x) for state, x in jumping.items()}

    @property
    def regimes(self) -> dict[str, Discrete]:
        """The values of each state that has regimes, in increasing order."""
        return {state: values for state, (values, _) in self._resolved_regimes.items()}

    @cached_property
    def switches(self) -> list[Switch]:
        return [x for _, switches in self._resolved_regimes.values() for x in switches]

    @property
    def discount_rate(self) -> float:
        """For a discount that is one number."""
        return float(self.scope.evaluate("discount", {}))

    def _range_of(self, state: str) -> tuple[float, float]:
        wanted = f"State '{state}' needs a finite range (low, high) with low < high"
        try:
            first, last = self.states[state]  # type: ignore[misc]
        except (TypeError, ValueError):
            raise InputError(f"{wanted}.") from None
        low, high = (
            self.scope.number(f"states['{state}'][{side}]", end)
            for side, end in enumerate((first, last))
        )
        if not -math.inf < low < high < math.inf:
            raise InputError(f"{wanted}; it has ({low:g}, {high:g}).")
        return low, high

    def declared_end(self, state: str, side: int) -> End:
        """The lower (0) or upper (1) end of a state, as the user wrote it."""
        return self.boundaries.get(state, ("reflect", "reflect"))[side]

    def constrains(self, state: str, side: int) -> bool:
        return self.declared_end(state, side) == "constrain"

    def end(self, state: str, side: int) -> Value | Slope:
        """The condition at an end. Nothing pushes against one that constrains, so any slope does."""
        end = self.declared_end(state, side)
        if isinstance(end, Value | Slope):
            return end
        if end == "absorb":
            return Value(0.0 if self.exit_value is None else self.exit_value)
        return Slope(0.0)

    @staticmethod
    def end_role(state: str, side: int) -> str:
        return f"boundaries['{state}'][{side}]"

    def _correlation(self) -> Function | None:
        if not isinstance(self.correlation, Mapping):
            raise InputError("correlation must be a dict, such as {('x', 'y'): 0.3}.")
        for pair in self.correlation:
            named = list(map(normalised, pair)) if isinstance(pair, tuple) else [pair]
            for state in named if isinstance(pair, tuple) else ():
                require_choice("continuous state in correlation", state, self.continuous)
            if len(named) != 2 or named[0] == named[1]:
                raise InputError(f"A key of correlation is a pair of two states, not {pair!r}.")
        given = list(self.correlation.values())
        if given and given[0] != given[-1]:
            raise InputError("correlation gives one pair of states twice, with two values.")
        return given[0] if given else None

    def functions(self) -> dict[str, Function]:
        """Every function in the equations but the discount, by the role that errors name."""
        roles = {"exit_value": self.exit_value, "death": self.death}
        roles |= {"correlation": self._correlation()}
        roles |= {} if isinstance(self.entry, Point) else {"entry": self.entry}
        found = {"payoff": self.payoff} | {k: f for k, f in roles.items() if f is not None}
        for state in self.continuous:
            found[f"drift['{state}']"] = self.drift.get(state, 0.0)
            found[f"volatility['{state}']"] = self.volatility.get(state, 0.0)
            for side in (0, 1):
                end = self.end(state, side)
                found[self.end_role(state, side)] = (
                    end.value if isinstance(end, Value) else end.slope
                )
        return found | {switch.role: switch.rate for switch in self.switches}

    def entry_point(self) -> tuple[dict[str, float], float]:
        """The place and the rate of an entry that is a `Point`."""
        at = {x: float(self.scope.finite(f"entry.at['{x}']", {})) for x in self.dimensions}
        for state, (low, high) in self.box.items():
            if not low <= at[state] <= high:
                raise InputError(
                    f"The entry at {state} = {at[state]:g} is outside [{low:g}, {high:g}]."
                )
        for state, values in self.regimes.items():
            if not (same := np.isclose(values, at[state], 1e-9, 0)).any():
                raise InputError(f"The entry at {state} = {at[state]:g} is in none of its regimes.")
            at[state] = float(values[same][0])
        return at, NON_NEGATIVE.checked("entry.rate", float(self.scope.evaluate("entry.rate", {})))

    def arguments(self, role: str) -> list[str]:
        """The continuous states on which one of the functions depends."""
        return [state for state in self.continuous if state in self.scope.needs[role]]

    def is_steered(self, role: str) -> bool:
        """Whether one of the functions depends on a control."""
        return not self.scope.needs[role].isdisjoint(self.controls)

    def is_still(self, state: str) -> bool:
        """Whether a state's volatility is the number zero."""
        role = f"volatility['{state}']"
        return not (self.scope.needs[role] or self.scope.evaluate(role, {}))

    @cached_property
    def is_plain(self) -> bool:
        """Whether it has independent shocks, one positive discount, and no choice but exit."""
        needs = self.scope.needs
        return not (
            self.controls
            or self.regimes
            or self.correlation
            or self.death is not None
            or isinstance(self.entry, Point)
            or needs["discount"]
            or not self.discount_rate
            or any(self.constrains(*x) or "v" in needs[self.end_role(*x)] for x in self.ends)
        )

    @cached_property
    def atoms(self) -> dict[str, tuple[str, int]]:
        """The ends on which mass may sit, by the name of the scalar that reports it."""
        return {
            atom_name(state, side): (state, side)
            for state, side in self.ends
            if self.constrains(state, side)
            or (self.is_still(state) and isinstance(self.end(state, side), Slope))
        }

    def at(self, values: Mapping[str, float]) -> Self:
        """A quick, unchecked copy at other values of parameters that leave the states as they are."""
        copy, table = object.__new__(type(self)), dict(self.parameter_table)
        table |= {name: table[name].at(name, x) for name, x in values.items()}
        copy._set(**vars(self) | {"parameters": table, "_table": table})
        copy._set(scope=self.scope.at(values))
        vars(copy).pop("_record", None)
        return copy

    def call(self, role: str, points: Mapping[str, Array]) -> Array:
        """One of the functions at the points, unchecked."""
        return self.scope.call(role, points)

    def evaluate(self, role: str, points: Points) -> np.ndarray:
        """One of the functions on NumPy points of one shape; a failure names it and the point."""
        return self.checked(role, self.scope.finite(role, points), points)

    def checked(self, role: str, values: np.ndarray, points: Points) -> np.ndarray:
        """A function's values, unless they are impossible for its role."""
        if role == "entry":
            require_everywhere(values >= 0, role, values, points)
        elif role == "death" or ".rates[" in role:
            require_everywhere(values >= 0, role, values, points, "A rate cannot be negative.")
        elif role == "correlation":
            reason = "Outside [-1, 1], the correlation matrix is not positive semi-definite."
            require_everywhere(np.abs(values) <= 1, role, values, points, reason)
        return values

    def on_grid(self, role: str, axes: Sequence[np.ndarray]) -> np.ndarray:
        """One of the functions on a tensor grid."""
        points = np.meshgrid(*axes, indexing="ij")
        return self.evaluate(role, dict(zip(self.dimensions, points, strict=True)))

    def probe(self) -> Points:
        """A few fixed points inside the box, with any value for the unknowns."""
        shares = (np.arange(32) + 0.382) / 32
        found = dict.fromkeys(self.scope.variables, 1 + shares)
        for k, (state, (low, high)) in enumerate(self.box.items()):
            found[state] = low + (high - low) * (shares * 13**k % 1)
        return found | {state: np.resize(np.array(x), 32) for state, x in self.regimes.items()}

    def to_dict(self) -> dict[str, float]:
        """The parameters; or if there are none, the discount and the ends of the box."""
        if parameters := super().to_dict():
            return parameters
        numbers = {} if self.scope.needs["discount"] else {"discount": self.discount_rate}
        for name, (low, high) in self.box.items():
            numbers |= {f"{name}_min": low, f"{name}_max": high}
        return numbers

    @property
    def constants(self) -> list[str]:
        """The definitions that depend on the parameters alone. They are scalars of the result."""
        return [name for name, role in self.scope.definitions.items() if not self.scope.needs[role]]

    @cached_property
    def outline(self) -> Outline:
        values = {state: x.tolist() for state, x in self.regimes.items()}
        box = self.box | {state: (x[0], x[-1]) for state, x in values.items()}
        fields = [*self.controls, *(name for name in self.define if name not in self.constants)]
        plain = outline_of({x: box[x] for x in self.states}, fields, list(self.moments))
        # Beside an atom the density is infinite, so g_c is the one to grade.
        density = ("g_c",) if self.atoms and not self.is_plain else ("g", "g_c")
        return plain.but(
            graded=("v", *self.controls, *density),
            optional=(*self.controls, *density),
            shown=("v", *self.controls, "g"),
            scalars=THRESHOLDS if self.exit_value is not None and len(self.box) == 1 else (),
            regimes=values,
            atoms=self.atoms,
        )

    @property
    def totals(self) -> list[str]:
        """The scalars of a solution that has a density, but for exit thresholds."""
        entered = ["entrant_value"] * (self.entry is not None)
        return ["mass", *self.outline.moments, *self.atoms, *entered]

    @property
    def target_names(self) -> Sequence[str]:
        totals = self.totals[self.entry is None :]
        return [*self.outline.scalars, *totals, *self.constants]

    def implied_scalars(
        self, answer: Answer, borrowed: Mapping[str, float]
    ) -> tuple[dict[str, float], list[str]]:
        if "g" not in answer.fields:
            return {}, []
        given = {name: x for name, x in answer.fields.items() if name in self.scope.variables}
        masses = answer.masses()
        found = moments_of(
            self.scope, self.moments, Beside(answer.axes), masses, given, strict=False
        )
        return means(answer.axes, masses) | {name: x.mean for name, x in found.items()}, []

    def fingerprint(self) -> dict[str, float]:
        """A weighted mean of each function on fixed points, and the kind of each end."""
        points, found = self.probe(), dict[str, float]()
        places = dict.fromkeys(self.scope.bound, points)
        for state, side in self.ends:
            # An end's function may be written for that place alone.
            on_end = {name: x[:1] for name, x in points.items()}
            places[self.end_role(state, side)] = on_end | {state: np.array([self.box[state][side]])}
            kind = isinstance(self.end(state, side), Value) - self.constrains(state, side)
            found[f"{state} stops at end {side}"] = float(kind)
        for role, at in places.items():
            values = self.scope.evaluate(role, at)
            weighted = np.where(np.isfinite(values), values, 0) * np.linspace(1, 2, values.size)
            found[role] = float(f"{weighted.mean():.9g}")
        return found
