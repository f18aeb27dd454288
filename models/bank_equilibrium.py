"""The bank's own equations as an `Equilibrium`, which is how a `Transition` takes them."""

import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from . import bank
from .arrays import Array
from .bank import Bank
from .declared.diffusion import Diffusion
from .declared.equilibrium import Equilibrium
from .declared.parts import Slope, Value
from .parameters import Parameter


def _of(*names: str) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Turns f(p, *names) into a function that asks for those, and the bank's parameters, by name.

    With ** it would ask for the prices too, and the solvers could not see that m only scales.
    """
    wanted = [*names, *Bank.model_fields]

    def declared(equation: Callable[..., Array]) -> Callable[..., Array]:
        def function(**given: Any) -> Array:
            return equation(SimpleNamespace(**given), *(given[name] for name in names))

        arguments = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in wanted]
        vars(function)["__signature__"] = inspect.Signature(arguments)
        return function

    return declared


def _loan_market(p: Any, r_l: Array, mass: Array, mean_loans: Array) -> Array:
    return np.log(mass * mean_loans / bank.loan_demand(p, r_l))


def as_equilibrium(model: Bank) -> Equilibrium:
    in_the_box, prices = _of("e", "z", "r_l"), {"r_l": Parameter(1.0), "m": Parameter(1.0, low=0)}
    entry = _of("e", "z", "m")(lambda p, e, z, m: m * bank.entrant_density(p, e, z))
    banks = Diffusion(
        parameters=model.parameter_table | prices,
        states={
            "e": (lambda e_min: e_min, lambda e_max: e_max),
            "z": (lambda z_min: z_min, lambda z_max: z_max),
        },
        define={"labor": in_the_box(bank.labor), "drift_e": in_the_box(bank.drift_e)},
        drift={"e": lambda drift_e: drift_e, "z": _of("z")(bank.drift_z)},
        volatility={"z": lambda sigma: sigma},
        payoff=in_the_box(lambda p, e, z, r_l: bank.flows(p, e, z, r_l)[0]),
        discount=lambda r: r,
        exit_value=lambda e: e,
        entry=entry,
        boundaries={"e": (Value(lambda e: e), Slope(0)), "z": (Slope(0), Slope(0))},
        moments={
            "mean_equity": lambda e: e,
            "mean_productivity": lambda z: z,
            "mean_leverage": in_the_box(lambda p, e, z, r_l: bank.loans(p, e, z, r_l) / e),
            "mean_labor": lambda labor: labor,
            "mean_loans": in_the_box(bank.loans),
        },
    )
    return Equilibrium(
        banks,
        prices={"r_l": (lambda r: r, _of()(bank.highest_loan_rate)), "m": (1e-4, 1e3)},
        conditions={
            "loan_market": _of("r_l", "mass", "mean_loans")(_loan_market),
            "entry": _of("entrant_value", "m")(bank.entry_gap),
        },
        name=model.name,
    )
