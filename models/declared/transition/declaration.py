"""Shocks, reforms and finite horizons."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from ...bank import Bank
from ...bank_equilibrium import as_equilibrium
from ...contract import TIME, Answer, Outline
from ...errors import InputError, require_choice
from ...exits import ONLY_EXIT
from ...parameters import POSITIVE
from ..declaration import Declaration, by_name, require_distinct
from ..diffusion import Diffusion
from ..equilibrium import Equilibrium, agents_of, condition_role
from ..functions import Function, Scope
from ..parts import MPC
from ..released import TransitionViews
from ..structure import TERMINAL

Economy: TypeAlias = Diffusion | Equilibrium

CHECKED_DATES = 2001


def path_role(name: str) -> str:
    return f"paths['{name}']"


def _economy(model: Economy | Bank, values: Mapping[str, float]) -> Economy:
    """A model with those of the values that are its parameters."""
    own = model.to_dict() if model.parameter_table else {}
    model = model.replace(**{name: x for name, x in values.items() if own.get(name, x) != x})
    return as_equilibrium(model) if isinstance(model, Bank) else model


@dataclass(frozen=True, eq=False)
class Transition(Declaration, TransitionViews):
    """A `Diffusion`, an `Equilibrium` or the `Bank` from time zero to a `horizon`.

    At time zero the distribution is the stationary one of `start`, by default the model itself, and
    the `paths` of parameters become known. Each is a function of `t` and of parameters. At the
    horizon v is `terminal`, a function of the states, or else the stationary value at the paths'
    last values. Prices clear at every date, and may leave their ranges.

    It has the model's parameters, and any `parameters` of its own, such as the size of a shock.
    Changing one changes `start` too, unless that is one in which the two differ.

    Args:
        model: The model that holds from time zero on.
        horizon: The last date.
        paths: The parameters that change over time, as functions of `t`.
        start: The model whose stationary distribution is that of time zero.
        terminal: v at the horizon, as a function of the states.
        parameters: Any of its own, such as the size of a shock.
        name: The model's name in results and messages.

    Example:
        >>> stock = models.by_name("american_put").model
        >>> put = models.Transition(stock, 1, terminal=lambda s, K: np.maximum(K - s, 0))
        >>> fd.solve(put)["v"].dims
        ('t', 's')
    """

    kind: ClassVar[str] = "transition"

    model: Any
    """`by_name` gives any `Model`, so the kind is checked when it is declared."""
    horizon: Function
    paths: Mapping[str, Function] = field(default_factory=dict)
    start: Any = None
    terminal: Function | None = None
    _: KW_ONLY
    name: str = "transition"

    def _settle(self) -> None:
        for role, given in (("model", self.model), ("start", self.start or self.model)):
            if not isinstance(given, Diffusion | Equilibrium | Bank):
                raise InputError(
                    f"The {role} of a Transition is a Diffusion, an Equilibrium or the Bank, not "
                    f"a {type(given).__name__}."
                )
        self._set(paths=by_name("paths", self.paths))
        self.refuse_outcomes(own := by_name("parameters", self.parameters))
        self._set(parameters={**self.model.parameter_table, **own})
        super()._settle()

    def _resolve(self) -> None:
        agents = agents_of(self.base)
        if not agents.fits_a_grid:
            raise InputError(
                f"A Transition takes at most three continuous states; this model has "
                f"{len(agents.continuous)}."
            )
        names = [*agents.states, *agents.parameters, *agents.define, *agents.controls]
        own = [x for x in self.parameters if x not in self.base.parameter_table]
        if TIME in (names := [*names, *agents.moments, *agents.vectors]):
            raise InputError(f"A Transition needs the name '{TIME}' for time. Rename the model's.")
        require_distinct({"name of the model": names, "parameter of the Transition": own}, [TIME])
        self.refuse_outcomes(self.paths)
        for name in self.paths:
            require_choice("parameter in paths", name, self.base.parameter_table)
            self.scope.add(path_role(name), self.paths[name], [TIME])
        self._check_paths(agents)
        self._check_start(agents)
        if isinstance(self.base, Equilibrium):
            self._check_conditions(self.base)
        if self.terminal is not None:
            if moving := sorted(self.agents.scope.uses(TERMINAL) & set(self.prices)):
                raise InputError(f"terminal may not depend on the price {moving[0]}.")
            self.agents.require_pointwise([TERMINAL])

    def _check_conditions(self, economy: Equilibrium) -> None:
        for name in economy.rates:
            if name not in economy.predetermined and self.terminal is not None:
                raise InputError(
                    f"The price {name} looks forward to a steady state, and with terminal= there "
                    "is none. Leave terminal out."
                )
            if name in economy.predetermined and name not in agents_of(self.before).parameters:
                raise InputError(f"{name} is predetermined, and start has no value for it.")
        taken = set[str]().union(*(economy.scope.needs[condition_role(x)] for x in self.conditions))
        for name in (x for x in taken if isinstance(economy.agents.moments.get(x), MPC)):
            raise InputError(
                f"A condition takes the MPC {name}, which depends on later dates, and so cannot "
                "decide the prices of one date. Calibrate in the steady state, and give the "
                "Transition a model that has the calibrated value as a parameter."
            )

    def _check_paths(self, agents: Diffusion) -> None:
        dates = np.linspace(0, self.length, CHECKED_DATES)
        walls = [x for x in agents.scope.bound if x.startswith(("states", "focus"))]
        for name in self.paths:
            self.values(name, dates)
            for role in (x for x in walls if ".rates[" not in x and ".values[" not in x):
                if name in agents.scope.uses(role):
                    raise InputError(
                        f"{role} depends on {name}, and the box cannot move along a path. For a "
                        f"change at once, give the model its new {name} and start= the old one. "
                        "For a gradual one, declare the state as its distance from that end."
                    )
        if self.moves_regimes:
            order = [x[:3] for x in self.agents.switches]
            for t in dates[::20]:
                if [x[:3] for x in self.agents_at(t).copy_with().switches] != order:
                    raise InputError(f"At t = {t:g} the paths have changed the regimes' order.")

    def _check_start(self, agents: Diffusion) -> None:
        def shown(each: Diffusion) -> str:
            sizes = {x: f" ({values.size} regimes)" for x, values in each.regimes.items()}
            return ", ".join(x + sizes.get(x, "") for x in each.dimensions)

        if (theirs := shown(agents_of(self.before))) != shown(agents):
            raise InputError(f"start has the states {theirs}, and the model {shown(agents)}.")

    @cached_property
    def base(self) -> Economy:
        """The model at these parameters, without the paths."""
        return _economy(self.model, Declaration.to_dict(self))

    @cached_property
    def before(self) -> Economy:
        """The economy whose stationary distribution is that of time zero."""
        if self.start is None:
            return self.base
        declared, theirs = self.model.to_dict(), self.start.to_dict()
        shared = {k: x for k, x in self.to_dict().items() if declared.get(k) == theirs.get(k)}
        return _economy(self.start, shared)

    @cached_property
    def after(self) -> Economy:
        """The model at the paths' last values."""
        return _economy(self.model, Declaration.to_dict(self) | self.values_at(self.length))

    @cached_property
    def no_start(self) -> str | None:
        """Why there is no distribution at time zero, if the declaration alone shows it."""
        agents = agents_of(self.before)
        if not isinstance(self.before, Equilibrium) and agents.entry is None and agents.leaves:
            return ONLY_EXIT
        return (
            agents if self.terminal is None else agents.copy_with(cut_horizon=self.length)
        ).escapes

    @property
    def returns(self) -> bool:
        """Whether the economy ends as it began."""
        return self.start is None and self.before.to_dict() == self.after.to_dict()

    @cached_property
    def agents(self) -> Diffusion:
        """Those of `after`, who also know the `terminal` value. Their prices mean nothing yet."""
        agents = agents_of(self.after)
        if self.terminal is None:
            return agents
        table = {**self.parameter_table, **agents.parameter_table}
        agents = agents.copy_with(parameters=table, cut_horizon=self.length)
        agents.scope.add(TERMINAL, self.terminal, agents.states)
        return agents

    @cached_property
    def scope(self) -> Scope:
        """That of the horizon and the paths."""
        return Scope(Declaration.to_dict(self), [TIME], (), {})

    @cached_property
    def length(self) -> float:
        """The horizon at these parameters."""
        return POSITIVE.checked("horizon", self.scope.number("horizon", self.horizon))

    @property
    def prices(self) -> list[str]:
        return list(self.base.prices) if isinstance(self.base, Equilibrium) else []

    @property
    def conditions(self) -> list[str]:
        return list(self.base.conditions) if isinstance(self.base, Equilibrium) else []

    @property
    def is_alike(self) -> bool:
        """Whether the start is the model itself, at other parameters."""
        before, after = (getattr(x, "prices", {}).keys() for x in (self.before, self.after))
        return before == after and self.before.to_dict().keys() == self.after.to_dict().keys()

    @property
    def changes_mass(self) -> bool:
        return self.agents.entry is not None or self.agents.leaves

    @cached_property
    def moves_regimes(self) -> bool:
        scope = agents_of(self.base).scope
        return any(scope.uses(x) & self.paths.keys() for x in scope.bound if ".values[" in x)

    def values(self, name: str, dates: np.ndarray) -> np.ndarray:
        """One path. Beyond the horizon it keeps its last value."""
        role, dates = path_role(name), np.minimum(dates, self.length)
        try:
            found = self.scope.evaluate(role, {TIME: dates})
        except InputError:
            # A path is cheap enough to be written for one date at a time.
            found = np.array([self.scope.evaluate(role, {TIME: t}) for t in dates])
        allowed = self.base.parameter_table[name].range
        if not (allowed.holds(found.min()) and allowed.holds(found.max())):
            first = next(k for k, x in enumerate(found) if not allowed.holds(x))
            raise InputError(
                f"{role} leaves the range of {name}, {allowed}: at t = {dates[first]:g} it is "
                f"{found[first]:g}."
            )
        return found

    def values_at(self, t: float) -> dict[str, float]:
        if t not in (known := vars(self).setdefault("_by_date", {})):
            known[t] = {name: float(self.values(name, np.array([t]))[0]) for name in self.paths}
        return dict(known[t])

    def agents_at(self, t: float, prices: Mapping[str, float] = {}) -> Diffusion:
        values = {**self.values_at(t), **prices}
        return self.agents.at(values, self.moves_regimes) if values else self.agents

    def require_solvable(self) -> None:
        """Only the steady states that a solution needs must have a discount that suits them."""
        if self.terminal is None:
            self.after.require_solvable()
        if self.terminal is None or self.prices or self.start is not None:
            self.before.require_solvable()

    def cut_at(self, depth: float) -> Self:
        """With any infinite range cut this many times as far out as usual."""
        model = self.model
        return self if isinstance(model, Bank) else self.copy_with(model=model.cut_at(depth))

    def refuse_outcomes(self, names: Collection[str]) -> None:
        model = self.model
        (as_equilibrium(model) if isinstance(model, Bank) else model).refuse_outcomes(names)

    def to_dict(self) -> dict[str, float]:
        return super().to_dict() or self.base.to_dict() | {"horizon": self.length}

    @cached_property
    def outline(self) -> Outline:
        own, agents = self.after.outline, self.agents
        moments = [*agents.moments, *(x for x in own.moments if x not in agents.moments)]
        return own.but(
            box={TIME: (0.0, self.length)} | own.box,
            labels={**self.model.outline.labels, TIME: "time", "g": "density"},
            scalars=(),
            series=(*own.scalars, *agents.totals, *agents.constants),
            responses=(*self.prices, *["mass"] * self.changes_mass, *moments),
            has_time=True,
        )

    @property
    def target_names(self) -> Sequence[str]:
        return ()

    def implied_scalars(
        self, answer: Answer, borrowed: Mapping[str, float]
    ) -> tuple[dict[str, float], list[str]]:
        """At one date, which is among the answer's scalars."""
        known = {**borrowed, **answer.scalars}
        prices = {name: known[name] for name in self.prices if name in known}
        return self.agents_at(known[TIME], prices).implied_scalars(answer, borrowed)

    def fingerprint(self) -> dict[str, float]:
        dates = {TIME: np.linspace(0, 1, 64) ** 3 * self.length}
        found = self.after.fingerprint() | {"horizon": self.length}
        for name in self.paths:
            weighted = self.values(name, dates[TIME]) * np.linspace(1, 2, 64)
            found[path_role(name)] = float(f"{weighted.mean():.9g}")
        if self.terminal is not None:
            found[TERMINAL] = self.agents.scope.signature(TERMINAL, self.agents.probe())
        before = self.before.to_dict() | self.before.fingerprint()
        return found | {f"start's {name}": x for name, x in before.items()}
