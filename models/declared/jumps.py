"""The `jumps` of a declaration: their checks, their roles, and their names in results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from ..contract import MOST_ON_A_GRID
from ..errors import InputError, require_choice
from ..exits import threshold_names
from ..quadrature import Discrete
from .declaration import by_name
from .functions import Function, Points, Scope
from .parts import Control, Impulse, Jump, Push

Declared: TypeAlias = Jump | Impulse | Push

SIGNATURE_CHANCES = np.array([0.0382, 0.382, 0.618, 0.9618])
"""A law is told from another by its quantiles at these."""
ROUGH_CHANCES = (np.arange(32) + 0.5) / 32
SAME_REGIME = 1e-9
"""Relative, between where a jump leads and the value of a regime."""


class Jumping(Protocol):
    """What the jumps are a part of."""

    @property
    def scope(self) -> Scope: ...
    @property
    def states(self) -> Mapping[str, Any]: ...
    @property
    def continuous(self) -> list[str]: ...
    @property
    def regimes(self) -> Mapping[str, Discrete]: ...
    @property
    def controls(self) -> Mapping[str, Control]: ...
    @property
    def define(self) -> Mapping[str, Function]: ...
    @property
    def jumps(self) -> Mapping[str, Declared]: ...


def role(name: str, part: str, key: str | None = None) -> str:
    return f"jumps['{name}'].{part}" + (f"['{key}']" if key else "")


def settled(name: str, jump: object) -> Declared:
    """A copy whose dicts are checked, and are its own."""
    if not isinstance(jump, Declared):
        raise InputError(
            f"jumps['{name}'] must be a models.Jump, Impulse or Push, not {type(jump).__name__}."
        )
    parts = ["direction"] if isinstance(jump, Push) else ["to", "draws", "choose"]
    own: dict[str, Any] = {x: dict(by_name(role(name, x), getattr(jump, x))) for x in parts}
    return replace(jump, **own)


def moves(jump: Declared) -> Mapping[str, Function]:
    return jump.direction if isinstance(jump, Push) else jump.to


def is_given(jump: Declared) -> bool:
    """Whether the agent has no say in whether it is made, or in where it leads."""
    return isinstance(jump, Jump) and not (jump.choose or jump.optional)


def variables(jump: Declared) -> list[str]:
    return [] if isinstance(jump, Push) else [*jump.draws, *jump.choose]


# The names in a result.


def actions(jumps: Mapping[str, Declared]) -> list[str]:
    """The impulses and the pushes. Each has a field, which is one where it is used."""
    return [name for name, x in jumps.items() if not isinstance(x, Jump)]


def choice_fields(jumps: Mapping[str, Declared]) -> dict[str, dict[str, str]]:
    """By jump and by choice. A name that an earlier jump has used gets the jump's before it."""
    found, taken = dict[str, dict[str, str]](), set[str]()
    for name, jump in jumps.items():
        own = () if isinstance(jump, Push) else jump.choose
        found[name] = {x: f"{name}_{x}" if x in taken else x for x in own}
        taken.update(own)
    return found


def scalars(jumps: Mapping[str, Declared], with_thresholds: bool) -> tuple[str, ...]:
    edges = [x for name in actions(jumps) * with_thresholds for x in threshold_names(name)]
    return *(f"{name}_rate" for name in jumps), *edges


def labels(jumps: Mapping[str, Declared]) -> dict[str, str]:
    return {name: f"whether {name} is used (1) or not (0)" for name in actions(jumps)}


# The laws of the draws.


def _is_law(thing: object) -> bool:
    return hasattr(thing, "ppf") or hasattr(thing, "icdf")


def quantiles(law: Any, chances: np.ndarray, from_above: bool = False) -> np.ndarray:
    """With so much chance below each, or above it. SciPy has two sets of names for these."""
    names = ("isf", "iccdf") if from_above else ("ppf", "icdf")
    with np.errstate(all="ignore"):
        return np.asarray(getattr(law, names[not hasattr(law, "ppf")])(chances), float)


@dataclass(frozen=True, eq=False)
class Law:
    """That of one draw, at any parameters."""

    role: str
    scope: Scope

    @property
    def reads(self) -> frozenset[str]:
        return frozenset(self.scope.inputs(self.role))

    def at(self, values: Mapping[str, float]) -> Any:
        try:
            law = self.scope.at(values).call(self.role, {})
            found = quantiles(law, SIGNATURE_CHANCES[:, None]) if _is_law(law) else None
        except Exception as error:
            raise InputError(f"{self.role} failed: {type(error).__name__}: {error}") from error
        if found is None:
            raise InputError(
                f"{self.role} must be a frozen law of scipy.stats, such as stats.norm(0, 0.1), or "
                f"a function of the parameters that returns one. It is {law!r}."
            )
        if found.size != SIGNATURE_CHANCES.size or not np.isfinite(found).all():
            raise InputError(
                f"{self.role} is not the law of one number: its median is "
                f"{quantiles(law, np.array(0.5))}. Check its arguments; a scale must be positive."
            )
        return law

    def signature(self, values: Mapping[str, float]) -> float:
        law = self.at(values)
        own = quantiles(law, SIGNATURE_CHANCES) @ np.linspace(1, 2, SIGNATURE_CHANCES.size)
        # Two laws with atoms may share these quantiles.
        return float(own + law.cdf(quantiles(law, SIGNATURE_CHANCES)).sum())

    def described(self, values: Mapping[str, float]) -> str:
        if not hasattr(law := self.at(values), "dist"):
            return "its law"
        named = (f"{name}={x:.10g}" for name, x in law.kwds.items())
        return f"{law.dist.name}({', '.join([*(f'{x:.10g}' for x in law.args), *named])})"


def _returning(law: object) -> Function:
    return lambda: law


def laws(model: Jumping, name: str) -> dict[str, Law]:
    """They may read the parameters, and the definitions that are single numbers."""
    jump, own = model.jumps[name], model.scope
    assert not isinstance(jump, Push)
    scope, found = Scope(own.values, own.states, own.variables, model.define, own.vectors), {}
    for draw, law in jump.draws.items():
        is_function = callable(law) and not _is_law(law)
        scope.add(role(name, "draws", draw), law if is_function else _returning(law), ())
        found[draw] = Law(role(name, "draws", draw), scope)
    return found


def signatures(model: Jumping) -> dict[str, float]:
    """For a fingerprint, what the jumps hold beside their functions."""
    found = {}
    for name, jump in model.jumps.items():
        if isinstance(jump, Jump):
            found[role(name, "optional")] = float(jump.optional)
        for law in () if isinstance(jump, Push) else laws(model, name).values():
            found[law.role] = float(f"{law.signature({}):.9g}")
    return found


def as_motion(
    model: Jumping, state: str, points: Points, outward: int
) -> tuple[np.ndarray, np.ndarray]:
    """How jumps carry a state one way: their mean rate of change, and that of the square of the
    jumps that go that way. This is for a first guess at a cut, so it leaves out all choices."""
    scope, (mean, variance) = model.scope, np.zeros((2, points[state].size))
    for name, jump in model.jumps.items():
        if not (isinstance(jump, Jump) and is_given(jump) and state in jump.to):
            continue
        given = {k: x[:, None] for k, x in points.items()} | dict.fromkeys(
            model.controls, np.ones(1)
        )
        given |= {k: quantiles(x.at({}), ROUGH_CHANCES) for k, x in laws(model, name).items()}
        given = dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))
        rates, to = (
            scope.evaluate(x, given) for x in (role(name, "rate"), role(name, "to", state))
        )
        moves, rates = np.nan_to_num(outward * (to - given[state])), np.nan_to_num(rates).clip(0)
        mean += (rates * moves).mean(axis=1)
        variance += (rates * moves.clip(0) ** 2).mean(axis=1)
    return mean, variance


# The checks.


def regime_numbers(label: str, state: str, values: np.ndarray, to: np.ndarray) -> np.ndarray:
    """The place of each destination among a state's regimes."""
    k = np.searchsorted((values[1:] + values[:-1]) / 2, to)
    if not (exists := np.abs(values[k] - to) <= SAME_REGIME * np.abs(values).max()).all():
        raise InputError(
            f"{label} leads to {state} = {np.ravel(to)[exists.argmin()]:g}, and there is no such "
            f"regime: {state} takes only the values {', '.join(f'{x:g}' for x in values)}."
        )
    return k


def _add_push(model: Jumping, name: str, push: Push) -> None:
    if not push.direction:
        raise InputError(f"jumps['{name}'] needs a direction, such as {{'x': -1}}.")
    for state, function in push.direction.items():
        require_choice(f"continuous state in {role(name, 'direction')}", state, model.continuous)
        model.scope.add(role(name, "direction", state), function, list(model.states))
    model.scope.add(role(name, "cost"), push.cost, list(model.states))


def _add_choice(model: Jumping, label: str, choice: object, seen: Sequence[str]) -> None:
    if not isinstance(choice, Control):
        raise InputError(f"{label} must be a models.Control, not {choice!r}.")
    if choice.rule is not None:
        raise InputError(f"{label} takes no rule: a choice at a jump is always found by a search.")
    for part, bound in (("low", choice.low), ("high", choice.high)):
        if bound is not None:
            model.scope.add(f"{label}.{part}", bound, seen)


def add_functions(model: Jumping, name: str, jump: Declared) -> None:
    """Give each function of one jump its role in the model's scope."""
    if len(model.continuous) > MOST_ON_A_GRID:
        raise InputError(f"A model with jumps has at most {MOST_ON_A_GRID} continuous states.")
    if isinstance(jump, Push):
        return _add_push(model, name, jump)
    scope, seen = model.scope, [*model.states, *jump.draws]
    if shared := jump.draws.keys() & jump.choose.keys():
        raise InputError(f"In jumps['{name}'], {min(shared)} is both a draw and a choice.")
    if isinstance(jump, Jump):
        scope.add(label := role(name, "rate"), jump.rate, [*model.states, *model.controls])
        if not scope.needs[label] and (rate := float(scope.finite(label, {}))) < 0:
            raise InputError(f"{label} is {rate}. A rate cannot be negative.")
    for law in laws(model, name).values():
        law.at({})
    for choice, control in jump.choose.items():
        _add_choice(model, role(name, "choose", choice), control, seen)
    for state, function in jump.to.items():
        require_choice(f"state in {role(name, 'to')}", state, model.states)
        scope.add(label := role(name, "to", state), function, [*seen, *jump.choose])
        if state in model.regimes and not scope.needs[label]:
            regime_numbers(label, state, model.regimes[state], scope.finite(label, {}))
    scope.add(role(name, "cost"), jump.cost, [*seen, *jump.choose])
    moved = set[str]().union(*(scope.needs[role(name, "to", x)] for x in jump.to))
    if idle := [x for x in jump.choose if x not in moved | scope.needs[role(name, "cost")]]:
        raise InputError(f"In jumps['{name}'], neither `to` nor `cost` reads the choice {idle[0]}.")
