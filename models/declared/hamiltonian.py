"""The part of payoff + A v - discount v that the controls move, and the controls that maximise it.

Both families of solvers choose by this. They differ only in where v's derivatives come from.
"""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from .diffusion import Diffusion, control_role
from .functions import Points, describe_point
from .maximum import maximise

Local: TypeAlias = dict[str, np.ndarray]
"""At each of some points: the states, v, its derivatives, the controls' bounds, and under the role
of a regime's rate, what that jump would add to v."""

Terms: TypeAlias = np.ndarray
"""A row for each control, one for each function that they move, and last the Hamiltonian."""

REACH = 3.0
"""A control with no bound may move this many times its size at once."""
FIRST_TRIES = (1.0, 0.1, 10.0, 0.01, 100.0, 1e-4, 1e4, 1e-8, -1.0, 0.0)


def part(at: Local, points: np.ndarray) -> Local:
    return {name: x[points] for name, x in at.items()}


class Hamiltonian:
    def __init__(self, model: Diffusion) -> None:
        self.model, self.names, needs = model, list(model.controls), model.scope.needs
        self.drifts = [f"drift['{x}']" for x in model.continuous]
        self.volatilities = [f"volatility['{x}']" for x in model.continuous]
        roles = ["payoff", "discount", "death", *self.drifts, *self.volatilities]
        roles += [switch.role for switch in model.switches]
        self.roles = [role for role in roles if role in needs and model.is_steered(role)]
        for pair, role in model.pairs.items():
            if any(map(model.is_steered, both := [self.volatilities[k] for k in pair])):
                self.roles = list(dict.fromkeys([*self.roles, *both, role]))
        self.cap = np.inf
        """How large a solver lets a control with no bound grow, for now."""
        self.farthest = 1e4 * max(1.0, *(abs(x) for ends in model.box.values() for x in ends))
        """A reach that holds back only a control which runs away."""
        self.row = {name: k for k, name in enumerate([*self.names, *self.roles])}
        rules = {x: needs[role] for x in self.names if (role := control_role(x, "rule")) in needs}
        try:
            self.ruled = [x for x in TopologicalSorter(rules).static_order() if x in rules]
        except CycleError as error:
            circle = " needs ".join(error.args[1][::-1])
            raise InputError(f"The controls' rules go in a circle: {circle}.") from None
        if idle := [x for x in self.names if not any(x in needs[role] for role in self.roles)]:
            raise InputError(
                f"The control {idle[0]} moves nothing: no payoff, motion or rate uses it."
            )

    def where(self, at: Local, index: int) -> str:
        return describe_point({state: at[state] for state in self.model.states}, index)

    def bounded(self, points: Points) -> Local:
        """The points, with the controls' bounds at each."""
        found, scope = dict(points), self.model.scope
        for name in self.names:
            roles = control_role(name, "low"), control_role(name, "high")
            for role, default in zip(roles, (-np.inf, np.inf), strict=True):
                given = scope.evaluate(role, points) if role in scope.bound else default
                found[role] = np.full(next(iter(points.values())).shape, given)
            if not (fits := found[roles[0]] <= found[roles[1]]).all():
                low, high = (found[role].flat[first := int(fits.argmin())] for role in roles)
                raise InputError(
                    f"The control {name} has the empty range ({low:g}, {high:g}) at "
                    f"{self.where(found, first)}."
                )
        return found

    def bounds(self, at: Local) -> tuple[np.ndarray, np.ndarray]:
        low, high = (
            np.array([at[control_role(x, end)] for x in self.names]) for end in ("low", "high")
        )
        return low, high

    def plain_choice(self, at: Local, size: float = 1.0) -> np.ndarray:
        """Controls of about this size inside their bounds."""
        low, high = self.bounds(at)
        one_sided = np.where(low > -np.inf, low + abs(size), np.minimum(high - abs(size), size / 2))
        with np.errstate(invalid="ignore"):
            return np.where(high - low < np.inf, high - (high - low) / (1 + abs(size)), one_sided)

    def first_choice(self, at: Local) -> np.ndarray:
        """Any controls at which the model's functions are finite."""
        found, failing = self.plain_choice(at), np.ones(len(at["v"]), bool)
        tries = [self.plain_choice(at, size) for size in FIRST_TRIES]
        # Each control in turn takes other sizes than the rest.
        own = np.eye(len(found), dtype=bool)[..., None]
        tries += [
            np.where(k, x, y)
            for k in own[: len(own) * (len(own) > 1)]
            for x in tries
            for y in tries
        ]
        for controls in tries:
            terms = self.terms(at, controls)
            found[:, failing] = controls[:, failing]
            if not (failing := failing & ~np.isfinite(terms[:-1]).all(axis=0)).any():
                return found
        terms, first = self.terms(at, tries[0]), int(failing.argmax())
        role = next(x for x in self.roles if not np.isfinite(terms[self.row[x], first]))
        raise InputError(
            f"{role} is not finite at {self.where(at, first)} for any controls that were tried. "
            "Give the controls bounds within which it is."
        )

    def terms(self, at: Local, controls: np.ndarray) -> Terms:
        found, count = np.empty((len(self.row) + 1, controls.shape[1])), len(self.names)
        found[:count] = controls
        given = at | dict(zip(self.names, controls, strict=True))
        with np.errstate(all="ignore"):
            self.model.scope.fill(found[count:-1], self.roles, given)
            found[-1] = self._value(at, dict(zip(self.roles, found[count:-1], strict=True)))
        return found

    def _value(self, at: Local, terms: Mapping[str, np.ndarray]) -> np.ndarray:
        total = terms.get("payoff", np.zeros(1))
        for state, drift, volatility in zip(
            self.model.box, self.drifts, self.volatilities, strict=True
        ):
            if drift in terms:
                total = total + terms[drift] * at[f"v_{state}"]
            if volatility in terms:
                total = total + terms[volatility] ** 2 / 2 * at[f"v_{state}{state}"]
        for pair, role in self.model.pairs.items():
            if role in terms:
                one, other = (terms[self.volatilities[k]] for k in pair)
                mixed = "v_" + "".join(self.model.continuous[k] for k in pair)
                total = total + terms[role] * one * other * at[mixed]
        for role, rate in terms.items():
            if role in at or role in ("discount", "death"):
                total = total + rate * (at[role] if role in at else -at["v"])
        return total

    def region(self, at: Local, near: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds; on a side that has none, as far as the controls may go from these."""
        low, high = self.bounds(at)
        sizes = np.abs(near - np.where(low > -np.inf, low, np.where(high < np.inf, high, 0)))
        typical = sizes.sum(axis=1, keepdims=True) / sizes.shape[1]
        room = reach * (sizes + np.where(typical > 0, 0.1 * typical, 1))
        least, most = np.maximum(near - room, -self.cap), np.minimum(near + room, self.cap)
        return np.where(low > -np.inf, low, least), np.where(high < np.inf, high, most)

    def held_back(
        self, at: Local, terms: Terms, near: np.ndarray, reach: float = REACH
    ) -> np.ndarray:
        """Where each control has gone as far from `near` as it may, on a side with no bound."""
        (low, high), (least, most) = self.bounds(at), self.region(at, near, reach)
        controls, margin = terms[: len(near)], 1e-3 * (most - least)
        return ((controls < least + margin) & (low == -np.inf)) | (
            (controls > most - margin) & (high == np.inf)
        )

    def _by_rules(
        self, at: Local, controls: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        controls = controls.copy()
        given = at | dict(zip(self.names, controls, strict=True))
        for name in self.ruled:
            k = self.row[name]
            self.model.scope.fill(controls[k : k + 1], [control_role(name, "rule")], given)
            np.minimum(np.maximum(controls[k], low[k]), high[k], out=controls[k])
        return controls

    def _search(
        self, at: Local, near: np.ndarray, low: np.ndarray, high: np.ndarray, ruled: Sequence[str]
    ) -> Terms:
        """The numerical maximum over all controls but those that keep to their rules."""
        free = [k for k, name in enumerate(self.names) if name not in ruled]

        def terms(trial: np.ndarray, points: np.ndarray) -> Terms:
            here, controls = part(at, points), near[:, points]
            controls[free] = trial
            if ruled:
                controls = self._by_rules(here, controls, low[:, points], high[:, points])
            return self.terms(here, controls)

        def objective(trial: np.ndarray, points: np.ndarray) -> np.ndarray:
            return np.nan_to_num(
                terms(trial, points)[-1], nan=-np.inf, posinf=1e300, neginf=-np.inf
            )

        return terms(
            maximise(objective, near[free], low[free], high[free]), np.arange(near.shape[1])
        )

    def best(
        self, at: Local, near: np.ndarray, careful: bool = True, reach: float = REACH
    ) -> Terms:
        """The best controls within reach of those `near`.

        Far from the solution a rule may fail, as where v falls with wealth. The maximum is then
        found numerically: wherever the rule is not finite or, if `careful`, does worse than `near`
        or than controls just beside its own.
        """
        low, high = self.region(at, near, reach)
        with np.errstate(all="ignore"):
            if len(self.ruled) == len(self.names):
                found = self.terms(at, self._by_rules(at, near, low, high))
            else:
                found = self._search(at, near, low, high, self.ruled)
            failed = ~np.isfinite(found[-1])
            if careful and self.ruled:
                rivals = [near, *self._beside(found[: len(near)], 0.003 * (high - low))]
                for rival in rivals:
                    failed |= self._is_better(self.terms(at, rival.clip(low, high)), found, 1e-10)
            if failed.any():
                k = np.flatnonzero(failed)
                found[:, k] = self._search(part(at, k), near[:, k], low[:, k], high[:, k], ())
        return found

    @staticmethod
    def _beside(controls: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
        """Each control in turn a step down, and a step up."""
        own = np.eye(len(controls))[..., None]
        return [controls + sign * unit * steps for unit in own for sign in (-1, 1)]

    def _is_better(self, one: Terms, other: Terms, margin: float) -> np.ndarray:
        flow = np.abs(one[self.row["payoff"]]) if "payoff" in self.row else 0
        return one[-1] - other[-1] > margin * (np.abs(one[-1]) + flow)

    def require_finite(self, at: Local, terms: Terms) -> None:
        if not (finite := np.isfinite(terms[-1])).all():
            raise self.no_maximum(at, terms, 0, int(finite.argmin()))

    def no_maximum(self, at: Local, terms: Terms, k: int, first: int) -> InputError:
        name, box = self.names[k], self.model.box
        on_wall = any(
            at[state][first] == box[state][side]
            and self.model.declared_end(state, side) == "reflect"
            for state, side in self.model.ends
        )
        return InputError(
            f"The Hamiltonian has no maximum at {self.where(at, first)}: it still rises at {name} "
            f"= {terms[k, first]:.3g}. Bound {name}, or make the payoff concave in it."
            + ' An end that reflects gives its push for free: "constrain" may be meant.'
            * on_wall
        )

    def require_rules(self, at: Local, near: np.ndarray) -> None:
        """Refuse a rule that does not maximise, given the derivatives of a solution."""
        if not self.ruled:
            return
        low, high = self.region(at, near, 0.5)
        with np.errstate(all="ignore"):
            best = self._search(at, near, low, high, ())
            found = best[: len(self.names)]
            for name in self.ruled:
                k, stated = self.row[name], found.copy()
                stated[k] = self._by_rules(at, found, *self.bounds(at))[k]
                theirs = self.terms(at, stated)
                # A rule need not hold where its control has no effect, or no maximum.
                moved = self._beside(found, 0.2 * (high - low))[2 * k : 2 * k + 2]
                peaked = np.logical_and(
                    *(self._is_better(best, self.terms(at, x), 1e-9) for x in moved)
                )
                wrong = self._is_better(best, theirs, 1e-9) | (peaked & ~np.isfinite(theirs[-1]))
                if wrong.sum() > 0.02 * wrong.size:
                    first = np.flatnonzero(wrong)[wrong.sum() // 2]
                    raise InputError(
                        f"The rule for {name} does not maximise payoff + A v - discount v: at "
                        f"{self.where(at, first)} it gives {name} = {stated[k, first]:.6g}, and "
                        f"{found[k, first]:.6g} does better. Correct it, or leave it out."
                    )
