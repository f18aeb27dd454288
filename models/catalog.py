"""Finding a model by name."""

import runpy
from pathlib import Path
from typing import TypeAlias

from .bank import Bank
from .bs import BrunnermeierSannikov
from .diffusion import Diffusion
from .errors import InputError, MacropinnError, require_choice

Shipped: TypeAlias = Bank | BrunnermeierSannikov
Model: TypeAlias = Shipped | Diffusion

SHIPPED: dict[str, type[Shipped]] = {"bank": Bank, "bs": BrunnermeierSannikov}


def by_name(name: str) -> Model:
    """ "bank" or "bs" at the defaults, or the object that "my_model.py:problem" names."""
    if ".py" not in name:
        require_choice("model (or give FILE.py:NAME)", name, SHIPPED)
        return SHIPPED[name]()
    file, _, variable = name.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"Name the model inside the file, as in {name}:problem.")
    if not Path(file).is_file():
        raise InputError(f"There is no file {file}.")
    try:
        namespace = runpy.run_path(file)
    except MacropinnError:
        raise
    except Exception as error:
        raise InputError(f"Running {file} failed: {type(error).__name__}: {error}") from error
    found = {key: value for key, value in namespace.items() if isinstance(value, Model)}
    if not found:
        raise InputError(f"{file} defines no model; '{variable}' should be a models.Diffusion.")
    require_choice(f"model in {file}", variable, found)
    return found[variable]


def require_model(model: object) -> None:
    """Refuse anything that is not a model."""
    if not isinstance(model, Model):
        raise InputError(
            "Expected a model, such as models.Bank() or models.BrunnermeierSannikov(); got "
            f"{model!r}."
        )


def require_shipped(model: object, purpose: str) -> Shipped:
    """Refuse a model that has no named parameters."""
    require_model(model)
    if not isinstance(model, Shipped):
        raise InputError(
            f"{purpose} needs named parameters, which bank and bs have and a Diffusion lacks."
        )
    return model
