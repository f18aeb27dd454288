"""The two models that have solvers of their own, as declarations for the general tools."""

from typing import Any

from . import catalog
from .bank import Bank
from .bank_equilibrium import as_equilibrium
from .bs import BrunnermeierSannikov
from .contract import Model


def as_declared(model: Model) -> Any:
    """Any other model is returned as it is."""
    if isinstance(model, BrunnermeierSannikov):
        return catalog.by_name("bs_declared").replace(**model.to_dict())
    return as_equilibrium(model) if isinstance(model, Bank) else model


def declared_names(model: Model) -> dict[str, str]:
    """For each field of its solutions that the declaration calls otherwise, that other name."""
    names = {"f": "g", "drift_eta": "motion", "volatility_eta": "vol"}
    return names if isinstance(model, BrunnermeierSannikov) else {}
