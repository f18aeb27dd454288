"""The three kinds of a declaration's moments: means, statistics, and functions of those."""

import inspect
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..contract import Answer
from ..errors import InputError, require_choice
from ..moments import Beside, integrands_in, moment_role, moments_of, values_of
from ..parameters import POSITIVE, Range
from ..quadrature import means
from ..statistics import Law
from .declaration import normalised
from .functions import Function, Scope, is_number
from .parts import MPC, Quantile, Statistic, TopShare

SHARES = Range(0, 1, False, False)


def _reading(name: str) -> Function:
    """The function that takes one name, and returns it."""

    def function(**given: Any) -> Any:
        return given[name]

    argument = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY)
    vars(function)["__signature__"] = inspect.Signature([argument])
    return function


def _arguments(function: object) -> set[str]:
    """Those without a default."""
    with suppress(TypeError, ValueError):
        arguments = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
        return {x.name for x in arguments if x.default is x.empty and x.kind != x.VAR_KEYWORD}
    return set()


def _require_in(allowed: Range, label: str, value: object) -> None:
    if not is_number(value):
        raise InputError(f"{label} must be a number, not {value!r}.")
    allowed.checked(label, value)  # type: ignore[arg-type]


class Moments(NamedTuple):
    means: Mapping[str, Function]
    statistics: Mapping[str, Statistic]
    derived: Mapping[str, Function]
    """Functions of other scalars of the solution."""

    @classmethod
    def of(cls, declared: Mapping[str, Any], totals: Collection[str]) -> "Moments":
        """A function that takes any of the `totals` is derived from them."""
        found = cls({}, {}, {})
        for name, entry in declared.items():
            if isinstance(entry, type) and issubclass(entry, Statistic):
                raise InputError(f"{moment_role(name)} needs its arguments: {entry.__name__}(...).")
            is_derived = not _arguments(entry).isdisjoint(totals)
            kind: Any = found[1 if isinstance(entry, Statistic) else 2 if is_derived else 0]
            kind[name] = entry
        return found

    def pointwise(self, names: Collection[str], continuous: Collection[str]) -> dict[str, Function]:
        """By role: the function behind each mean, and the variable of each statistic.

        `names` are those that a statistic may take.
        """
        found = {moment_role(name): x for name, x in self.means.items()}
        for name, statistic in self.statistics.items():
            role, variable = moment_role(name), normalised(statistic.variable)
            require_choice(f"state, control or definition in {role}", variable, names)
            if isinstance(statistic, Quantile | TopShare):
                _require_in(SHARES, f"{role}.share", statistic.share)
            if isinstance(statistic, MPC):
                require_choice(f"continuous state in {role}", statistic.wealth, continuous)
                _require_in(POSITIVE, f"{role}.over", statistic.over)
            found[role] = _reading(variable)
        return found

    def scope(self, values: Mapping[str, float], scalars: Collection[str]) -> Scope:
        """That of the derived moments. Its variables are the solution's other `scalars`."""
        known = {*values, *scalars}
        for name, function in self.derived.items():
            if others := sorted(_arguments(function) - known):
                raise InputError(
                    f"{moment_role(name)} is a function of other moments, so it may take only "
                    f"scalars and parameters, and not {', '.join(others)}. For a variance, declare "
                    "the mean of the square as a moment too, and subtract the squared mean."
                )
        return Scope(values, (), [x for x in scalars if x not in self.derived], self.derived)

    def implied(
        self,
        scope: Scope,
        answer: Answer,
        given: Mapping[str, np.ndarray],
        atoms: Collection[tuple[str, int]],
    ) -> dict[str, float]:
        """The means and the statistics that a foreign g and the `given` fields allow, but MPCs."""
        masses, beside = answer.masses(), Beside(answer.axes)
        own = moments_of(integrands_in(scope, self.means), beside, masses, given, atoms, False)
        found = means(answer.axes, masses) | {name: x.mean for name, x in own.items()}
        for name, integrand in integrands_in(scope, self.statistics).items():
            is_known = {*integrand.reads} <= {*answer.axes, *given}
            if is_known and not isinstance(statistic := self.statistics[name], MPC):
                values = values_of(integrand, beside, masses, given, atoms)
                found[name] = Law(answer.axes, values, masses, atoms).of(statistic)
        return found


def derived_in(scope: Scope, scalars: Mapping[str, float]) -> dict[str, float]:
    """Those of the derived moments that these scalars allow."""
    given = {name: np.array(x) for name, x in scalars.items() if name in scope.variables}
    return {
        name: float(scope.evaluate(role, given))
        for name, role in scope.definitions.items()
        if scope.needs[role] <= given.keys()
    }
