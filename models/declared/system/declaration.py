"""The declaration of a `System`, and the checks that need no solve."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, TypeAlias

import numpy as np

from ...contract import Answer, Box, Outline
from ...errors import InputError, require_choice
from ..declaration import Declaration, by_name, normalised, require_distinct
from ..equilibrium import condition_role
from ..functions import Function, Scope, Term, derivative_names, stand_in
from ..moments import Moments, derived_in
from ..parts import MPC, Statistic
from ..ranges import correlations_of, range_of

MAX_STATES = 2
NAMED_ENDS = ("reflect", "open")

End: TypeAlias = str | Mapping[str, Function]


def equation_role(unknown: str) -> str:
    return f"equations['{unknown}']"


def guess_role(unknown: str) -> str:
    return f"unknowns['{unknown}']"


def _listed(names: Collection[str]) -> str:
    return f"{len(names)} [{', '.join(names)}]"


@dataclass(frozen=True, kw_only=True, eq=False)
class System(Declaration):
    """Equations in unknown functions of one or two states, and in unknown numbers.

    `unknowns` and `scalars` give each one's starting guess. `equations` has a residual for each
    unknown function, and `conditions` one for each unknown number; there, a function is called at
    a point. An end of a range may depend on the unknown numbers. `boundaries` maps a state to its
    (lower, upper) ends: "reflect" (the default), "open", or a dict from an unknown to its residual.

    In one state, an equation or a definition may call an unknown at another point too, as in
    p(x - 0.15). Beyond an end, that gives the value on the end.

    With a `drift` the classical scheme is upwinded. With `moments` too, the result has the
    stationary density of the process that is reflected at every end.

    Args:
        states: The range (low, high) of each state.
        unknowns: A guess for each unknown function.
        equations: For each unknown function, a residual that is zero at the solution.
        parameters: Numbers by name, or a `Parameter` for each.
        scalars: A guess for each unknown number.
        conditions: For each unknown number, a residual that is zero at the solution.
        boundaries: The pair of ends of each state.
        define: Named intermediate quantities, which other functions may take.
        drift: The drift of each state, for upwinding and for the density.
        volatility: The volatility of each state, for the density.
        correlation: Of the shocks of the two states.
        moments: What is to be averaged under the stationary density.
        name: The model's name in results and messages.

    Example:
        >>> cable = models.System(
        ...     states={"x": (0, 1)},
        ...     unknowns={"u": 1.0},
        ...     equations={"u": lambda u, u_xx: u_xx - u},
        ...     boundaries={"x": ("reflect", {"u": lambda u: u - np.cosh(1)})},
        ... )
        >>> round(float(fd.solve(cable)["u"][0]), 6)  # u = cosh(x)
        1.0
    """

    kind: ClassVar[str] = "system"

    states: Mapping[str, tuple[Function, Function]]
    unknowns: Mapping[str, Function]
    equations: Mapping[str, Function]
    scalars: Mapping[str, Function] = field(default_factory=dict)
    conditions: Mapping[str, Function] = field(default_factory=dict)
    boundaries: Mapping[str, tuple[End, End]] = field(default_factory=dict)
    define: Mapping[str, Function] = field(default_factory=dict)
    drift: Mapping[str, Function] = field(default_factory=dict)
    volatility: Mapping[str, Function] = field(default_factory=dict)
    correlation: Mapping[tuple[str, str], Function] = field(default_factory=dict)
    moments: Mapping[str, Function | Statistic] = field(default_factory=dict)
    name: str = "system"

    def _resolve(self) -> None:
        for role in ("states", "unknowns", "equations", "scalars", "conditions", "boundaries"):
            self._set(**{role: by_name(role, getattr(self, role))})
        for role in ("define", "drift", "volatility", "moments"):
            self._set(**{role: by_name(role, getattr(self, role))})
        self._check_counts()
        self._check_names()
        scope = self.scope
        for unknown, guess in self.unknowns.items():
            scope.add(guess_role(unknown), guess, [*self.states, *self.scalars])
        for role, function in self._functions().items():
            scope.add(role, function, scope.variables)
        for role in [*map(equation_role, self.unknowns), *map(condition_role, self.conditions)]:
            if not scope.needs[role] - self.states.keys():
                raise InputError(f"{role} takes no unknown, so it cannot decide one.")
        used = set[str]().union(*(scope.needs[x] for x in self.deciding_roles))
        used |= {self.terms[name].unknown for name in used & self.terms.keys()}
        if idle := [x for x in (*self.unknowns, *self.scalars) if x not in used]:
            raise InputError(f"The unknown {idle[0]} is in no equation or condition.")
        if self.moments_by_kind.derived:
            self.scope_of_scalars()

    @cached_property
    def moments_by_kind(self) -> Moments:
        return Moments.of(
            self.moments, ["mass", *self.moments, *(f"mean_{x}" for x in self.states)]
        )

    def scope_of_scalars(self) -> Scope:
        """That of the moments which are functions of others."""
        return self.moments_by_kind.scope(self.scope.values, ["mass", *self.target_names])

    def _check_counts(self) -> None:
        if not 1 <= len(self.states) <= MAX_STATES:
            raise InputError(f"A System has one or two states; this one has {len(self.states)}.")
        if not self.unknowns or len(self.equations) != len(self.unknowns):
            raise InputError(
                "A System needs one equation for each unknown function, and at least one. Its "
                f"unknowns are {_listed(self.unknowns)}, and its equations "
                f"{_listed(self.equations)}."
            )
        if len(self.conditions) != len(self.scalars):
            raise InputError(
                "A System needs one condition for each unknown number. Its scalars are "
                f"{_listed(self.scalars)}, and its conditions {_listed(self.conditions)}."
            )
        if self.moments and not (self.drift or self.volatility):
            raise InputError("moments need a stationary density: give a drift and a volatility.")
        if any(isinstance(x, MPC) for x in self.moments.values()):
            raise InputError(
                "An MPC is a moment of a Diffusion, whose agents choose. For a System, "
                "dynamics.expected gives the mean of any quantity at later dates."
            )

    def _check_names(self) -> None:
        for name in self.equations:
            require_choice("unknown function in equations", name, self.unknowns)
        for role in ("drift", "volatility", "boundaries"):
            for name in getattr(self, role):
                require_choice(f"state in {role}", name, self.states)
        results: dict[str, Any] = {"state": self.states, "unknown": self.unknowns}
        results |= {"scalar": self.scalars, "definition": self.define, "moment": self.moments}
        require_distinct(results, ["g", "g_c", "exits"])
        totals = ["g", "g_c", "mass", *(f"mean_{x}" for x in self.states)] * bool(self.moments)
        spelt = [f"{x}{name[1:]}" for x in self.unknowns for name in self._spellings]
        names = {**results, "parameter": self.parameters, "derivative": spelt}
        require_distinct(names, ["step", "loss", *totals])

    def _functions(self) -> dict[str, Function]:
        found = {equation_role(name): x for name, x in self.equations.items()}
        found |= {self.end_role(*place): x for place, x in self.given_ends.items()}
        found |= {condition_role(name): x for name, x in self.conditions.items()}
        names = [*self.states, *self.unknowns, *self.define]
        found |= self.moments_by_kind.pointwise(names, self.states)
        for state in self.states:
            found[f"drift['{state}']"] = self.drift.get(state, 0.0)
            found[f"volatility['{state}']"] = self.volatility.get(state, 0.0)
        pairs = correlations_of(self.correlation, list(self.states))
        return found | {"correlation": pairs.get((0, 1), 0.0)}

    @cached_property
    def _spellings(self) -> dict[str, tuple[int, ...]]:
        return derivative_names(list(self.states))

    @cached_property
    def terms(self) -> dict[str, Term]:
        """The unknown functions and their derivatives, by every name that spells one."""
        return {x: Term(x) for x in self.unknowns} | {
            f"{x}{name[1:]}": Term(x, tuple(sorted(axes)))
            for x in self.unknowns
            for name, axes in self._spellings.items()
        }

    @cached_property
    def scope(self) -> Scope:
        found = Scope(self.to_dict(), self.states, [*self.terms, *self.scalars], self.define)
        found.callables = [name for name, x in self.terms.items() if len(x.axes) < 2]
        return found

    @cached_property
    def guessed_numbers(self) -> dict[str, float]:
        found = {k: self.scope.number(f"scalars['{k}']", x) for k, x in self.scalars.items()}
        for name, value in found.items():
            if not np.isfinite(value):
                raise InputError(f"The guess scalars['{name}'] is {value}.")
        return found

    @cached_property
    def box(self) -> Box:
        """The range of each state, with the unknown numbers at their guesses."""
        guesses = {name: np.array(x) for name, x in self.guessed_numbers.items()}
        return {x: range_of(self.scope, x, ends, guesses) for x, ends in self.states.items()}

    @cached_property
    def given_ends(self) -> dict[tuple[int, int, str], Function]:
        """The residuals that take an equation's place, by the axis, the side and the unknown."""
        found = {}
        for axis, state in enumerate(self.states):
            ends = self.boundaries.get(state, ("reflect", "reflect"))
            if not isinstance(ends, tuple | list) or len(ends) != 2:
                raise InputError(f"boundaries['{state}'] must be a pair: (lower end, upper end).")
            for side, end in enumerate(ends):
                if not isinstance(end, Mapping):
                    kind = "kind of end (or give a dict from an unknown to its residual)"
                    require_choice(kind, end, NAMED_ENDS)
                    continue
                role = f"boundaries['{state}'][{side}]"
                for unknown, residual in by_name(role, end).items():
                    require_choice(f"unknown function in {role}", unknown, self.unknowns)
                    if not callable(residual):
                        raise InputError(
                            f"{role}['{unknown}'] must be a residual, which is zero at the "
                            f"solution: write lambda {unknown}: {unknown} - {residual!r}."
                        )
                    found[axis, side, unknown] = residual
        return found

    def is_open(self, axis: int, side: int) -> bool:
        return self.boundaries.get(list(self.states)[axis], (None, None))[side] == "open"

    def end_role(self, axis: int, side: int, unknown: str) -> str:
        return f"boundaries['{list(self.states)[axis]}'][{side}]['{unknown}']"

    def range_roles(self, state: str) -> list[str]:
        return [f"states['{state}'][{side}]" for side in (0, 1)]

    @cached_property
    def residual_roles(self) -> list[str]:
        """The equations, and the residuals at the ends."""
        ends = (self.end_role(*place) for place in self.given_ends)
        return [*map(equation_role, self.unknowns), *ends]

    @property
    def deciding_roles(self) -> list[str]:
        ranges = (role for state in self.box for role in self.range_roles(state))
        return [*self.residual_roles, *map(condition_role, self.conditions), *ranges]

    def varies(self, name: str) -> bool:
        """Whether a name stands for a function of the states, and not for a number."""
        needs = self.scope.needs[self.scope.definitions[name]] if name in self.define else {name}
        return any(x in self.states or x in self.terms for x in needs)

    def refuse_outcomes(self, names: Collection[str]) -> None:
        for name in map(normalised, names):
            if name in self.scalars:
                raise InputError(
                    f"{name} is an unknown number, which the conditions decide: it cannot be set, "
                    "varied or freed. To hold it fixed, declare it as a parameter."
                )

    def _upper_end(self, state: str) -> str | None:
        """The unknown number that is this state's upper end, if one is."""
        probe = {name: np.array(1.1 * x + 0.0382) for name, x in self.guessed_numbers.items()}
        role = self.range_roles(state)[1]
        same = (x for x in self.scope.needs[role] if probe[x] == self.scope.evaluate(role, probe))
        return next(same, None)

    @cached_property
    def outline(self) -> Outline:
        box, density = self.box, ("g", "g_c") * bool(self.moments)
        return Outline(
            box=box,
            fields=(*self.unknowns, *density, *filter(self.varies, self.define)),
            graded=tuple(self.unknowns),
            shown=(*self.unknowns, *density[:1]),
            scalars=tuple(self.scalars),
            moments=(*(f"mean_{x}" for x in box if self.moments), *self.moments),
            labels={x: x for x in (*box, *self.unknowns, *self.scalars, *self.define)},
            free_ends={x: end for x in box if (end := self._upper_end(x))},
            moving=[x for x in box if any(self.scope.needs[y] for y in self.range_roles(x))],
        )

    @property
    def target_names(self) -> Sequence[str]:
        constants = (name for name in self.define if not self.varies(name))
        return [*self.scalars, *self.outline.moments, *constants]

    def implied_scalars(
        self, answer: Answer, borrowed: Mapping[str, float]
    ) -> tuple[dict[str, float], list[str]]:
        if "g" not in answer.fields:
            return {}, []
        given = {name: x for name, x in answer.fields.items() if name in self.unknowns}
        found = self.moments_by_kind.implied(self.scope, answer, given, ())
        known = {"mass": 1.0, **answer.scalars, **found}
        return found | derived_in(self.scope_of_scalars(), known), []

    def probe(self) -> dict[str, np.ndarray]:
        """A few fixed points inside the box, with any value for the unknowns."""
        shares = (np.arange(32) + 0.382) / 32
        found = {x: 1 + shares / (1 + k) for k, x in enumerate(self.scope.variables)}
        for k, (state, (low, high)) in enumerate(self.box.items()):
            found[state] = low + (high - low) * (shares * 13**k % 1)
        return found

    def fingerprint(self) -> dict[str, float]:
        """A weighted mean of each function on fixed points, and the kind of each end."""
        found, points = {}, self.probe()
        for role in self.scope.bound:
            if not role.startswith(("conditions", "unknowns", "scalars")):
                found[role] = self.scope.signature(role, points)
        for axis, side in np.ndindex(len(self.states), 2):
            found[f"{list(self.states)[axis]} is open at end {side}"] = (
                self.is_open(axis, side) + 0.0
            )
        return found | self._condition_signatures()

    def _condition_signatures(self) -> dict[str, float]:
        """Each condition's value for some simple functions."""
        known: dict[str, Any] = {x: np.float64(y) for x, y in self.guessed_numbers.items()}
        for k, name in enumerate(filter(self.varies, self.scope.names)):
            if name not in self.states:
                known[name] = partial(stand_in, k)
        found = {}
        for role in map(condition_role, self.conditions):
            try:
                with np.errstate(all="ignore"):
                    found[role] = float(f"{np.nan_to_num(self.scope.call(role, known)):.9g}")
            except Exception:
                # A solve names what is wrong with it.
                found[role] = 0.0
        return found
