"""An economy whose parameters follow a random process that all agents see."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ...contract import LAG, SHOCK, TIME, Answer, Outline
from ...errors import InputError, require_choice
from ...parameters import POSITIVE
from ..declaration import Declaration, by_name, require_distinct
from ..functions import Function, Points, Scope
from ..parts import MPC
from ..transition.declaration import CHECKED_DATES, Transition, path_role
from .shocks import Shocks

LONG_RUN = ("mean", "std", "autocorrelation", "impulse")
"""Each ends the name of something that a result holds for every price and moment."""
REVERSIONS = 20.0
"""A history's default length, in the mean times for which the slowest shock lasts."""


def history_role(name: str) -> str:
    return f"history['{name}']"


@dataclass(frozen=True, eq=False)
class Fluctuations(Declaration):
    """A `Diffusion` or an `Equilibrium` under aggregate risk.

    Each of the `states` is a shock that all agents see: `Regimes`, or a range with a `drift` and a
    `volatility`. `paths` gives parameters of the model as functions of the shocks and of
    parameters. It has the model's parameters, and any `parameters` of its own.

    A solution follows one history of the shocks, from the steady state without aggregate risk.
    `along` gives that history. Otherwise it is drawn from a fixed seed.

    Args:
        model: The economy without aggregate risk.
        states: The range of each shock, or its `Regimes`.
        paths: The parameters of the model that follow the shocks, as functions.
        parameters: Any of its own, such as the size of a shock.
        drift: The drift of each shock that has a range.
        volatility: The volatility of each such shock.
        correlation: Of two such shocks, as in {("Z", "X"): 0.3}.
        horizon: The length of the history. `along` sets it.
        history: The value of each shock, as a function of t. `along` sets it.
        name: The model's name in results and messages.

    Example:
        >>> cycle = models.Fluctuations(
        ...     models.by_name("aiyagari"),
        ...     states={"Z": models.Regimes([0.97, 1.03], rates=[[0, 0.1], [0.1, 0]])},
        ...     paths={"A": lambda Z, A: A * Z},
        ... )
        >>> cycle.along(40, Z=lambda t: np.where(t < 8, 0.97, 1.03)).horizon
        40
    """

    kind: ClassVar[str] = "fluctuations"

    model: Any
    states: Mapping[str, Any] = field(default_factory=dict)
    paths: Mapping[str, Function] = field(default_factory=dict)
    _: KW_ONLY
    drift: Mapping[str, Function] = field(default_factory=dict)
    volatility: Mapping[str, Function] = field(default_factory=dict)
    correlation: Mapping[tuple[str, str], Function] = field(default_factory=dict)
    horizon: Function | None = None
    history: Mapping[str, Function] = field(default_factory=dict)
    name: str = "fluctuations"

    def along(self, horizon: Function, **history: Function) -> Self:
        """With a history of this length. Each shock is a function of `t`, or else is drawn."""
        return self.copy_with(horizon=horizon, history=history)

    def _settle(self) -> None:
        try:
            Transition(self.model, 1.0)
        except InputError as error:
            raise InputError(str(error).replace("a Transition", "Fluctuations")) from None
        for role in ("states", "paths", "drift", "volatility", "history"):
            self._set(**{role: by_name(role, getattr(self, role))})
        self.refuse_outcomes(own := by_name("parameters", self.parameters))
        self._set(parameters={**self.model.parameter_table, **own})
        super()._settle()

    def _resolve(self) -> None:
        if not (self.states and self.paths):
            raise InputError(
                "Fluctuations needs a shock in states=, and in paths= a parameter that follows it."
            )
        self.refuse_outcomes(self.paths)
        require_distinct({"shock": self.states, "parameter": self.parameters}, [TIME])
        for name, function in self.paths.items():
            require_choice("parameter in paths", name, self.model.parameter_table)
            self.scope.add(path_role(name), function, list(self.states))
        for name, function in self.history.items():
            require_choice("shock in the history", name, self.states)
            self.scope.add(history_role(name), function, [TIME])
        own = self.at_rest.outline
        names = dict.fromkeys([*own.states[1:], *own.fields, *own.series])
        taken = [TIME, LAG, SHOCK, *(f"{x}_{kind}" for x in own.series for kind in LONG_RUN)]
        require_distinct({"name of the model": names, "shock": self.states}, taken)
        self._check_history()

    def _check_history(self) -> None:
        dates = np.linspace(0, self.length, CHECKED_DATES)
        history = self.history_at(dates)
        for name, x in history.items():
            if name in self.shocks.regimes:
                values = self.shocks.regimes[name][0]
                is_valid, allowed = np.isclose(x, values[:, None]).any(axis=0), values.tolist()
            else:
                low, high = allowed = self.shocks.ranges[name]  # type: ignore[assignment]
                is_valid = (x >= low) & (x <= high)
            if not is_valid.all():
                k = is_valid.argmin()
                raise InputError(
                    f"At t = {dates[k]:g} the history has {name} = {x[k]:g}, outside {allowed}."
                )
        for name in self.paths:
            allowed_range = self.parameter_table[name].range
            for x in np.quantile(self.parameter_at(name, history), [0, 1]):
                allowed_range.checked(f"Along the history, {name}", x)

    @cached_property
    def scope(self) -> Scope:
        """That of the shocks, their history and the paths."""
        return Scope(self.to_dict(), [*self.states, TIME], (), {})

    @cached_property
    def shocks(self) -> Shocks:
        return Shocks(self.scope, self.states, self.drift, self.volatility, self.correlation)

    @cached_property
    def length(self) -> float:
        """The history's horizon."""
        if self.horizon is not None:
            return POSITIVE.checked("horizon", self.scope.number("horizon", self.horizon))
        return float(f"{REVERSIONS / self.shocks.linear.reversions.min():.2g}")

    @cached_property
    def at_rest(self) -> Transition:
        """The economy without aggregate risk, over the time in which a shock dies out."""
        shocks = {name: np.array(x) for name, x in self.shocks.at_rest.items()}
        values = {name: float(self.parameter_at(name, shocks)) for name in self.paths}
        own = {name: x for name, x in self.to_dict().items() if name in self.model.parameter_table}
        horizon = 2 * REVERSIONS / self.shocks.linear.reversions.min()
        return Transition(self.model.replace(**own | values), horizon, values)

    def parameter_at(self, name: str, shocks: Points) -> np.ndarray:
        """One of those in `paths`."""
        return self.scope.evaluate(path_role(name), shocks)

    @cached_property
    def _drawn(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return self.shocks.drawn(self.length)

    def history_at(self, dates: np.ndarray) -> dict[str, np.ndarray]:
        """Each shock at these dates."""
        found = {}
        for name in self.states:
            if name in self.history:
                found[name] = self._given(history_role(name), dates)
            elif name in self.shocks.regimes:
                starts, values = self._drawn[name]
                found[name] = values[np.searchsorted(starts, dates, "right") - 1]
            else:
                found[name] = np.interp(dates, *self._drawn[name])
        return found

    def _given(self, role: str, dates: np.ndarray) -> np.ndarray:
        try:
            return self.scope.evaluate(role, {TIME: dates})
        except InputError:
            # A history is cheap enough to be written for one date at a time.
            return np.array([self.scope.evaluate(role, {TIME: t}) for t in dates])

    def require_solvable(self) -> None:
        self.at_rest.require_solvable()

    def refuse_outcomes(self, names: Collection[str]) -> None:
        Transition(self.model, 1.0).refuse_outcomes(names)

    @cached_property
    def outline(self) -> Outline:
        own = self.at_rest.outline
        return own.but(box=own.box | {TIME: (0.0, self.length)}, series=(*self.states, *own.series))

    @property
    def target_names(self) -> Sequence[str]:
        steady = self.at_rest.after
        left_out = {*steady.outline.atoms, *steady.outline.scalars} - {*self.at_rest.prices}
        left_out |= {k for k, x in self.at_rest.agents.moments.items() if isinstance(x, MPC)}
        names = (x for x in steady.target_names if x not in left_out)
        return [f"{name}_{kind}" for name in names for kind in ("mean", "std")]

    def implied_scalars(
        self, answer: Answer, borrowed: Mapping[str, float]
    ) -> tuple[dict[str, float], list[str]]:
        """At one date, which is among the answer's scalars."""
        known = {**borrowed, **answer.scalars}
        shocks = self.history_at(np.array([known[TIME]]))
        values = {name: float(self.parameter_at(name, shocks)[0]) for name in self.paths}
        values |= {name: known[name] for name in self.at_rest.prices if name in known}
        return self.at_rest.agents_at(0.0, values).implied_scalars(answer, borrowed)

    def fingerprint(self) -> dict[str, float]:
        dates = np.linspace(0, self.length, CHECKED_DATES)
        history = self.history_at(dates)
        found = {history_role(name): x for name, x in history.items()}
        found |= {path_role(name): self.parameter_at(name, history) for name in self.paths}
        weights = np.linspace(1, 2, dates.size)
        own = {role: float(f"{(weights * x).mean():.9g}") for role, x in found.items()}
        return self.at_rest.after.fingerprint() | own | {"horizon": self.length}
