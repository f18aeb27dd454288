"""Agents, and the prices that clear conditions on their distribution."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..contract import TIME, Answer, Outline
from ..errors import InputError, require_choice
from .declaration import Declaration, by_name, normalised
from .diffusion import Diffusion
from .functions import Function, Scope
from .parts import Statistic
from .released import EquilibriumViews


def condition_role(name: str) -> str:
    return f"conditions['{name}']"


def rate_name(price: str) -> str:
    return f"{price}_{TIME}"


@dataclass(frozen=True, eq=False)
class Equilibrium(Declaration, EquilibriumViews):
    """A `Diffusion`, some of whose parameters are prices to be found.

    `prices` gives each one's range to search; its value among the parameters is not used. There are
    as many `conditions`, each zero in equilibrium. They take parameters, prices, definitions
    without states, moments, `mass` and `entrant_value` by name. Any `moments` are added to those
    of the agents.

    A condition may also take a price's derivative in time, such as `pi_t`, which is zero in a
    steady state. In a `Transition` such a price looks forward: it may jump at time zero, and it
    reaches its steady state. If it is named in `predetermined`, it starts from where it was.

    Args:
        diffusion: The agents' problem, which has the prices among its parameters.
        prices: The range (low, high) in which each price is sought.
        conditions: One function for each price, which is zero in equilibrium.
        parameters: Any that only the conditions use.
        moments: Any further moments.
        predetermined: The prices that cannot jump in a `Transition`.
        name: The model's name in results and messages.

    Example:
        >>> economy = models.Equilibrium(
        ...     models.by_name("huggett").diffusion,
        ...     prices={"r": (-0.05, 0.049)},
        ...     conditions={"bonds": lambda mean_a: mean_a},
        ... )
        >>> round(float(fd.solve(economy)["r"]), 4)
        0.0361
    """

    kind: ClassVar[str] = "equilibrium"

    diffusion: Diffusion
    prices: Mapping[str, tuple[Function, Function]] = field(default_factory=dict)
    conditions: Mapping[str, Function] = field(default_factory=dict)
    _: KW_ONLY
    moments: Mapping[str, Function | Statistic] = field(default_factory=dict)
    predetermined: Sequence[str] = ()
    name: str = "equilibrium"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks this field.
        super().__setstate__({"moments": {}} | state)

    def _settle(self) -> None:
        if not isinstance(self.diffusion, Diffusion):
            kind = type(self.diffusion).__name__
            raise InputError(f"An Equilibrium is built on a models.Diffusion, not on a {kind}.")
        for role in ("parameters", "prices", "conditions", "moments"):
            self._set(**{role: by_name(role, getattr(self, role))})
        table = self.diffusion.parameter_table
        for name in self.prices:
            require_choice("price (each is a parameter of the Diffusion)", name, table)
        names = [self.predetermined] if isinstance(self.predetermined, str) else self.predetermined
        self._set(predetermined=tuple(map(normalised, names)))
        if twice := [name for name in self.moments if name in self.diffusion.moments]:
            raise InputError(f"The moment {twice[0]} is declared twice: the Diffusion has it too.")
        self.refuse_outcomes(self.parameters)
        inherited = {name: x for name, x in table.items() if name not in self.prices}
        self._set(parameters=inherited | dict(self.parameters))
        super()._settle()

    def _resolve(self) -> None:
        if not self.prices or len(self.prices) != len(self.conditions):
            raise InputError(
                "An Equilibrium needs one condition for each price, and at least one. It has the "
                f"prices [{', '.join(self.prices)}] and the conditions "
                f"[{', '.join(self.conditions)}]."
            )
        if not self.agents.fits_a_grid:
            raise InputError(
                "An Equilibrium needs a stationary density, which takes at most three continuous "
                f"states; these agents have {len(self.agents.continuous)}."
            )
        scope, ranges = self.agents.scope, ("states", "focus")
        for role in (x for x in scope.bound if x.startswith(ranges) and ".rates[" not in x):
            if moving := sorted(scope.uses(role) & self.prices.keys()):
                raise InputError(
                    f"{role} depends on the price {moving[0]}, and the box cannot move with a "
                    "price. Declare the state in units that do not, and convert it in `define`."
                )
        for name, function in self.conditions.items():
            self.scope.add(condition_role(name), function, self.scope.variables)
            if not callable(function):
                raise InputError(f"{condition_role(name)} must be a function, not a number.")
        for name in self.predetermined:
            require_choice("price in predetermined", name, self.prices)
            if name not in self.rates:
                raise InputError(
                    f"{name} is predetermined, so a condition must say how it moves: none takes "
                    f"{rate_name(name)}."
                )

    @property
    def rates(self) -> dict[str, str]:
        """For each price whose derivative in time a condition takes, the name of that."""
        taken = set[str]().union(*self.scope.needs.values()) - {*self.agents.totals}
        return {name: rate_name(name) for name in self.prices if rate_name(name) in taken}

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Where each price is sought, within what the parameter itself allows."""
        constants = {x: self.diffusion.define[x] for x in self.diffusion.constants}
        values = self.diffusion.to_dict() | self.to_dict()
        scope, found = Scope(values, (), (), constants), {}
        for name, ends in self.prices.items():
            role, wanted = f"prices['{name}']", "needs a finite range (low, high) with low < high"
            if not isinstance(ends, tuple | list) or len(ends) != 2:
                raise InputError(f"{role} {wanted}.")
            low, high = (scope.number(f"{role}[{side}]", end) for side, end in enumerate(ends))
            if any(scope.uses(f"{role}[{side}]") & self.prices.keys() for side in (0, 1)):
                raise InputError(f"The range of {role} may not depend on a price.")
            allowed = self.diffusion.parameter_table[name].range
            found[name] = max(low, allowed.low), min(high, allowed.high)
            if not -math.inf < found[name][0] < found[name][1] < math.inf:
                raise InputError(f"{role} {wanted}, in {allowed}; it has ({low:g}, {high:g}).")
        return found

    @cached_property
    def agents(self) -> Diffusion:
        """The `Diffusion` at these parameters. Its prices mean nothing until `at` sets them."""
        prices = {name: self.diffusion.parameter_table[name] for name in self.ranges}
        return self.diffusion.copy_with(
            parameters=prices | dict(self.parameter_table),
            moments={**self.diffusion.moments, **self.moments},
        )

    @property
    def central_prices(self) -> dict[str, float]:
        return {name: (low + high) / 2 for name, (low, high) in self.ranges.items()}

    @cached_property
    def scope(self) -> Scope:
        """The conditions' own. Its variables are the totals, and the prices' derivatives."""
        agents, derived = self.agents, self.agents.moments_by_kind.derived
        defined = {name: agents.define[name] for name in agents.constants} | dict(derived)
        totals = [x for x in (*agents.totals, *agents.outline.scalars) if x not in derived]
        taken = {*totals, *defined, *agents.to_dict()}
        rates = [x for x in map(rate_name, self.prices) if x not in taken]
        return Scope(agents.to_dict(), (), [*totals, *rates], defined)

    def require_solvable(self) -> None:
        self.agents.require_solvable()

    def cut_at(self, depth: float) -> Self:
        return self.copy_with(diffusion=self.diffusion.cut_at(depth))

    def refuse_outcomes(self, names: Collection[str]) -> None:
        for name in map(normalised, names):
            if name in self.prices:
                raise InputError(
                    f"{name} is a price, which the equilibrium decides: it cannot be set, varied "
                    "or freed. To hold it fixed, solve the Diffusion alone."
                )

    @cached_property
    def outline(self) -> Outline:
        own = self.agents.outline
        graded = [name for name in own.graded if name != "g" or not own.atoms]
        return own.but(scalars=(*self.prices, *own.scalars), graded=tuple(graded))

    @property
    def target_names(self) -> Sequence[str]:
        return [*self.prices, *self.agents.target_names]

    def implied_scalars(
        self, answer: Answer, borrowed: Mapping[str, float]
    ) -> tuple[dict[str, float], list[str]]:
        known = {**self.central_prices, **borrowed, **answer.scalars}
        agents = self.agents.copy_with(
            parameters=self.to_dict() | {x: known[x] for x in self.prices}
        )
        found, notes = agents.implied_scalars(answer, borrowed)
        used = {
            x for role in agents.scope.bound if "moments" in role for x in agents.scope.uses(role)
        }
        if found and (lent := sorted((used & self.prices.keys()) - answer.scalars.keys())):
            notes.append(f"It gives no {', '.join(lent)}, so its moments use the other solution's.")
        return found, notes

    def fingerprint(self) -> dict[str, float]:
        prices = self.central_prices
        totals = {name: 1.382 + k / 7 for k, name in enumerate(self.scope.variables)}
        gaps = np.nan_to_num(self.gaps(prices, totals), posinf=0, neginf=0)
        named = zip(map(condition_role, self.conditions), gaps, strict=True)
        return self.agents.at(prices).fingerprint() | {k: float(f"{x:.9g}") for k, x in named}


def agents_of(model: Diffusion | Equilibrium) -> Diffusion:
    return model.agents if isinstance(model, Equilibrium) else model
