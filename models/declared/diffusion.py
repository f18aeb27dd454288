"""One agent's problem: a discounted payoff on a diffusion, with choices, exit and entry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import ClassVar

import numpy as np

from ..contract import LABELS, POINT, Answer, Box, Outline
from ..errors import InputError, require_choice, require_count
from ..exits import threshold_names
from ..parameters import FINITE, NON_NEGATIVE, POSITIVE
from . import jumps
from .declaration import by_name, require_distinct
from .functions import Function, Scope
from .moments import Moments, derived_in
from .parts import Component, Control, Point, Push, Regimes, Slope, Value, Vector
from .regimes import require_connected, require_few
from .structure import Structure, atom_name

MAX_STATES = 200
THRESHOLDS = threshold_names("exit")
BY_STATE = ("drift", "volatility", "boundaries")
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


def control_role(name: str, part: str) -> str:
    return f"controls['{name}'].{part}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Diffusion(Structure):
    """The problem min(discount v - max(payoff + A v), v - exit_value) = 0 on a box.

    A is the generator of dx = drift dt + volatility dW, and the maximum is over the `controls`. A
    state is a range, a `Vector` or `Regimes`; one left out of `drift` or `volatility` has none.
    `boundaries` maps a state to its (lower, upper) ends: "reflect" (the default), "absorb" (v is
    the exit value, or zero), "constrain" (the controls must keep the state inside), `Value(...)` or
    `Slope(...)`. `entry` is the density of entrants per unit of time, a `Point`, or a list of
    them. Agents vanish, with nothing, at the rate `death`. `focus` gives the part of a range where
    answers are wanted; with it, the range may be infinite.

    `jumps` names any `Jump`, `Impulse` and `Push`. A jump past an end meets that end.

    Each function takes what it needs by name: states, `parameters`, controls, and the quantities in
    `define`. Each of the `moments` is a function whose mean under the stationary density is wanted,
    which may use v too; a `Gini`, a `Quantile`, a `TopShare` or an `MPC`; or a function of other
    moments.

    Args:
        states: The range (low, high) of each state, or a `Vector`, or `Regimes`.
        payoff: The flow of utility or profit.
        discount: The rate at which it is discounted.
        drift: The drift of each state that has one.
        volatility: The volatility of each state that has one.
        parameters: Numbers by name, or a `Parameter` for each.
        exit_value: What the agent gets by stopping, if that is allowed.
        entry: The flow of entrants.
        boundaries: The pair of ends of each state.
        define: Named intermediate quantities, which other functions may take.
        moments: What is to be averaged under the stationary density.
        name: The model's name in results and messages.
        controls: A `Control` for each choice.
        correlation: Of the shocks of two states, as in {("x", "y"): 0.3}.
        death: The rate at which agents vanish.
        focus: The part of each range on which answers are wanted.
        jumps: A `Jump`, an `Impulse` or a `Push` under each name.
        cut_depth: How far out an infinite range is first cut. The solvers set it themselves.
        cut_horizon: The time that paths have to reach that cut. A `Transition` sets it.

    Example:
        >>> model = models.Diffusion(
        ...     states={"x": (-4, 4)},
        ...     drift={"x": lambda x: -x},
        ...     volatility={"x": 1.0},
        ...     payoff=lambda x: x,
        ...     discount=0.1,
        ... )
        >>> round(float(fd.solve(model)["v"].interp(x=1.0)), 3)  # 1 / (1 + 0.1)
        0.909
    """

    kind: ClassVar[str] = "diffusion"

    def _resolve(self) -> None:
        for role in (
            "states",
            "drift",
            "volatility",
            "boundaries",
            "define",
            "moments",
            "controls",
            "focus",
            "jumps",
        ):
            self._set(**{role: by_name(role, getattr(self, role))})
        self._set(states=by_name("states", self._single_states()))
        self._set(jumps=by_name("jumps", {k: jumps.settled(k, x) for k, x in self.jumps.items()}))
        self._check_names()
        for state in self.focus_box:
            self._check_ends(state)
        scope, chosen = self.scope, [*self.states, *self.controls]
        for role, function in self.inner_functions().items():
            is_given = role.startswith(("exit_value", "entry", "correlation"))
            self._add(role, function, list(self.states) if is_given else chosen)
        scope.add("discount", self.discount, chosen)
        for switch in self.switches:
            scope.add(switch.role, switch.rate, chosen)
        for name, jump in self.jumps.items():
            jumps.add_functions(self, name, jump)
        # Where an infinite range is cut follows from the functions above.
        for end in self.ends:
            slope = ["v"] * isinstance(self.end(*end), Slope)
            self._add(self.end_role(*end), self.end_function(*end), [*self.states, *slope])
        if isinstance(self.entry, Sequence) and not self.entry:
            raise InputError("entry is an empty list. Leave it out if nobody enters.")
        for role, point in self.entry_points.items():
            self._check_point(role, point)
        for name, control in self.controls.items():
            self._add_control(name, control)
        names = [*self.states, *self.controls, "v", *self.define]
        for role, function in self.moments_by_kind.pointwise(names, self.continuous).items():
            scope.add(role, function, self._at_all_times)
        self._check_rates()
        if self.moments_by_kind.derived:
            self.scope_of_scalars()

    @cached_property
    def moments_by_kind(self) -> Moments:
        totals = ["mass", "entrant_value", *THRESHOLDS, *self.moments, *self.atoms]
        totals += [f"mean_{x}" for x in self.states]
        totals += jumps.scalars(self.jumps, with_thresholds=True)
        return Moments.of(self.moments, totals)

    def scope_of_scalars(self) -> Scope:
        """That of the moments which are functions of others."""
        scalars = [*self.totals, *self.outline.scalars, *self.constants]
        return self.moments_by_kind.scope(self.scope.values, scalars)

    @property
    def _at_all_times(self) -> list[str]:
        return [x for x in self.scope.variables if x not in self.at_jumps]

    def _single_states(self) -> dict[str, object]:
        """The states, with those of each vector in its place."""
        sizes = {}
        for name, x in self.states.items():
            sizes[name] = x.size if isinstance(x, Vector) else int(not isinstance(x, Regimes))
            if isinstance(x, Vector):
                require_count(f"The size of the Vector {name}", x.size, 1, 10**9)
        if (count := sum(sizes.values())) > MAX_STATES or not sizes:
            raise InputError(
                f"A Diffusion has at least one state, and at most {MAX_STATES} continuous ones, "
                f"with any regimes beside them; this one has {count}."
            )
        found: list[tuple[str, object]] = []
        for name, x in self.states.items():
            if isinstance(x, Vector):
                found += [(f"{name}_{k + 1}", Component(name, x.ends)) for k in range(x.size)]
            else:
                found.append((name, x))
        require_distinct({"state": [name for name, _ in found]}, ())
        return dict(found)

    def _add(self, role: str, function: Function, allowed: Sequence[str]) -> None:
        """A function that is given for a whole vector is called once, for all of its states."""
        kind, _, rest = role.partition("['")
        state = rest.partition("']")[0]
        if kind not in BY_STATE or (key := self.key_of(state, getattr(self, kind))) == state:
            return self.scope.add(role, function, allowed)
        whole = role.replace(f"['{state}']", f"['{key}']")
        if kind == "boundaries" and self.is_cut(state, int(role[-2])):
            return self.scope.add(role, function, allowed)
        if whole not in self.scope.bound:
            self.scope.add(whole, function, allowed)
        self.scope.add_component(role, whole, self.vectors[key].index(state))

    def _check_names(self) -> None:
        for role in (*BY_STATE, "focus"):
            for name in getattr(self, role):
                require_choice(f"state in {role}", name, [*self.vectors, *self.states])
                if name in self.states and name not in self.continuous:
                    raise InputError(
                        f"{name} has regimes, so it moves by its rates, not by {role}."
                    )
        states = [*self.vectors, *self.states]
        names = {"state": states, "parameter": self.parameters, "definition": self.define}
        taken = [*LABELS, *THRESHOLDS, *(f"mean_{state}" for state in self.states)]
        taken += [atom_name(*end) for end in product(self.continuous, (0, 1))]
        # A state may be called v_x, and then hides that derivative.
        taken += [*self.derivatives, *(self.stacks.keys() - self.vectors.keys())]
        taken += [] if self.fits_a_grid else [POINT, *(f"{x}_index" for x in self.vectors)]
        names |= {"control": self.controls, "moment": self.moments}
        names |= {"draw or choice": self.at_jumps, "jump": self.jumps}
        require_distinct(names, [*taken, *jumps.scalars(self.jumps, with_thresholds=True)])

    def _check_ends(self, state: str) -> None:
        ends = self.boundaries.get(key := self.key_of(state, self.boundaries), ("reflect",) * 2)
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f"boundaries['{key}'] must be a pair: (lower end, upper end).")
        for side, end in enumerate(ends):
            if not isinstance(end, Value | Slope):
                require_choice("kind of end (or use Value or Slope)", end, NAMED_ENDS)
            if self.is_infinite(state, side) and end not in ("reflect", "constrain"):
                raise InputError(
                    f"boundaries['{key}'][{side}] is a condition at infinity, which no path "
                    'reaches. Write "reflect" for that end, or make the range finite.'
                )

    def _add_control(self, name: str, control: Control) -> None:
        if not isinstance(control, Control):
            raise InputError(f"controls['{name}'] must be a models.Control, not {control!r}.")
        others = [x for x in self._at_all_times if x != name]
        for part, allowed in (("low", self.states), ("high", self.states), ("rule", others)):
            if (function := getattr(control, part)) is not None:
                self.scope.add(control_role(name, part), function, allowed)

    def _check_point(self, role: str, point: Point) -> None:
        at = by_name("A Point's place", point.at)
        for state, function in at.items():
            require_choice(f"state in {role}", state, self.states)
            self.scope.add(f"{role}.at['{state}']", function, ())
        for state in (x for x in self.states if x not in at):
            if state in self.continuous:
                raise InputError(f"A Point gives every continuous state, and {role} lacks {state}.")
            self._require_stationary_law(role, state)
        self.scope.add(f"{role}.rate", point.rate, ())
        self.entry_point(role)

    def _require_stationary_law(self, role: str, state: str) -> None:
        """Entrants draw a regime from it, if their `Point` gives none."""
        own = (x for x in self.switches if x.state == state)
        if self.jumps_along(state) or any(self.scope.needs[x.role] for x in own):
            raise InputError(
                f"{role} lacks {state}, whose moves depend on more than the parameters. So it has "
                "no stationary law of its own. Give a list of Points, with one for each regime."
            )
        require_connected(state, self.regimes[state], self.leads(state))

    def _check_rates(self) -> None:
        scope = self.scope
        if not scope.needs["discount"]:
            FINITE.checked("discount", self.discount_rate)
        require_few(prod(x.size for x in self.regimes.values()))
        for role in {"death", *self.pairs.values()} & scope.needs.keys():
            if not scope.needs[role]:
                self.evaluate(role, {})
        if len(self.pairs) > 1:
            self._check_correlations()
        for state, values in self.regimes.items():
            leads = self.leads(state)
            if self.entry is None:
                require_connected(state, values, leads)

    def require_solvable(self) -> None:
        """With no last date, the discount must be positive; or zero, if agents have a way out."""
        allowed = NON_NEGATIVE if self.leaves else POSITIVE
        if not (self.scope.needs["discount"] or allowed.holds(self.discount_rate)):
            raise InputError(
                f"discount = {self.discount_rate} is out of range: it must lie in {allowed}. Any "
                "discount will do with a last date: Transition(model, horizon, terminal=...)."
            )

    def _check_correlations(self) -> None:
        points = self.probe()
        matrices = np.tile(np.eye(len(self.continuous)), (points["v"].size, 1, 1))
        for (i, j), role in self.pairs.items():
            matrices[:, j, i] = self.evaluate(role, points)
        if (least := np.linalg.eigvalsh(matrices)[:, 0].min()) < -1e-9:
            raise InputError(
                "No shocks can have these correlations: their matrix is not positive "
                f"semi-definite (an eigenvalue is {least:.3g})."
            )

    def require_pointwise(self, roles: Sequence[str]) -> None:
        """Refuse a definition, or one of these functions, that mixes the points it is given."""
        probe = self.probe()
        for role in (*self.narrow_definitions.values(), *roles):
            if self.scope.needs[role]:
                self.scope.require_pointwise(role, probe)

    def to_dict(self) -> dict[str, float]:
        """The parameters; or if there are none, the discount and the ends of the box."""
        if parameters := super().to_dict():
            return parameters
        numbers = {} if self.scope.needs["discount"] else {"discount": self.discount_rate}
        for name, (low, high) in self.extent.items():
            numbers |= {f"{name}_min": low, f"{name}_max": high}
        return {name: x for name, x in numbers.items() if np.isfinite(x)}

    @cached_property
    def narrow_definitions(self) -> dict[str, str]:
        """The roles of those that give one value at a point. A vector is no part of the result,
        nor is what has a value only at a jump."""
        scope = self.scope
        return {
            name: role
            for name, role in scope.definitions.items()
            if scope.needs[role].isdisjoint(self.at_jumps) and not scope.is_wide(role)
        }

    @property
    def constants(self) -> list[str]:
        """The definitions that depend on the parameters alone. They are scalars of the result."""
        return [x for x, role in self.narrow_definitions.items() if not self.scope.needs[role]]

    @cached_property
    def outline(self) -> Outline:
        values = {state: x.tolist() for state, x in self.regimes.items()}
        box = self.focus_box | {state: (x[0], x[-1]) for state, x in values.items()}
        fields = [*self.controls, *(x for x in self.narrow_definitions if x not in self.constants)]
        choices = [x for own in jumps.choice_fields(self.jumps).values() for x in own.values()]
        fields += [*choices, *jumps.actions(self.jumps)]
        plain = outline_of({x: box[x] for x in self.states}, fields, list(self.moments))
        # Beside an atom the density is infinite, and beside a push it jumps, so g_c is graded.
        is_pushed = any(isinstance(x, Push) for x in self.jumps.values())
        is_rough = is_pushed or any(self.jumps_along(x) and self.is_still(x) for x in self.box)
        density = ("g_c",) if is_rough or (self.atoms and not self.is_plain) else ("g", "g_c")
        is_line = len(self.box) == 1
        found = plain.but(
            graded=("v", *self.controls, *choices, *density),
            optional=(*self.controls, *choices, *density),
            shown=("v", *self.controls, "g"),
            scalars=THRESHOLDS * (self.exit_value is not None and is_line)
            + jumps.scalars(self.jumps, with_thresholds=is_line),
            labels=jumps.labels(self.jumps),
            regimes=values,
            atoms=self.atoms,
            vectors=self.vectors,
            wholes={
                state: [x if np.isfinite(x) else None for x in ends]
                for state, ends in self.extent.items()
                if ends != box[state]
            },
        )
        if self.fits_a_grid:
            return found
        own = ("v", *self.controls)
        return found.but(
            fields=("v", "exits", *fields), graded=own, shown=own, moments=(), atoms={}
        )

    @property
    def totals(self) -> list[str]:
        """The scalars of a solution that has a density, but for exit thresholds."""
        entered = ["entrant_value"] * (self.entry is not None)
        return ["mass", *self.outline.moments, *self.atoms, *entered] * self.fits_a_grid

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
        found = self.moments_by_kind.implied(self.scope, answer, given, self.atoms.values())
        if not self.moments_by_kind.derived:
            return found, []
        known = {x: float(self.evaluate(self.scope.definitions[x], {})) for x in self.constants}
        known |= {"mass": answer.masses().sum(), **answer.scalars, **found}
        return found | derived_in(self.scope_of_scalars(), known), []

    def fingerprint(self) -> dict[str, float]:
        """A weighted mean of each function on fixed points, and the kind of each end."""
        points, found = self.probe(), dict[str, float]()
        # Where an infinite range is cut is the solvers' choice, and no part of the model.
        left_out = {self.end_role(*end) for end in self.cut_ends}
        left_out |= {whole for whole, _ in self.scope.components.values()}
        left_out |= {*self.scope.definitions.values()} - {*self.narrow_definitions.values()}
        places = {role: points for role in self.scope.bound if role not in left_out}
        for state, side in (end for end in self.ends if not self.is_cut(*end)):
            # An end's function may be written for that place alone.
            on_end = {name: x[:1] for name, x in points.items()}
            places[self.end_role(state, side)] = on_end | {state: np.array([self.box[state][side]])}
            kind = isinstance(self.end(state, side), Value) - self.constrains(state, side)
            found[f"{state} stops at end {side}"] = float(kind)
        found |= jumps.signatures(self)
        return found | {role: self.scope.signature(role, at) for role, at in places.items()}
