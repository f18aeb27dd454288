"""Options that several commands share, and the little languages of their values."""

import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from . import printing

if TYPE_CHECKING:
    from ..models import Model

ModelName = Annotated[
    str, Parameter(help="A name from `macropinn models`, or FILE.py:NAME for your own.")
]
Method = Annotated[
    Literal["fd", "pinn"], Parameter(help="Classical numerics, or a neural network.")
]
AsJson = Annotated[
    bool, Parameter(name="--json", help="Print one JSON object in place of the tables.")
]
Simulate = Annotated[bool, Parameter(help="Add simulated moments, with their standard errors.")]
Seed = Annotated[int, Parameter(help="Seed of every random choice.")]
Workers = Annotated[int | None, Parameter(help="Local processes; one for each core by default.")]
Scheduler = Annotated[str | None, Parameter(help="Address of a running Dask scheduler.")]
Checkpoint = Annotated[
    Path | None,
    Parameter(group="PINN", help="Save training here, and resume from it if it exists."),
]


def output(meaning: str) -> Parameter:
    return Parameter(name=("--output", "-o"), help=meaning)


@Parameter(name="*", group="Model")
@dataclass(frozen=True, kw_only=True)
class Parameters:
    params: Annotated[
        Path | None, Parameter(help="Parameter values in TOML, JSON, CSV or .xlsx, or a dataset.")
    ] = None
    set: Annotated[
        list[str] | None, Parameter(help="NAME=VALUE; may be repeated, and wins over --params.")
    ] = None

    def changes(self, model: "Model") -> dict[str, float]:
        from ..data import read_parameters
        from ..models.contract import require_parameters

        if self.params is None and not self.set:
            return {}
        require_parameters(model, "--set or --params")
        stated = read_parameters(self.params, model) if self.params else {}
        typed = {
            name: number(x, f"--set {name}")
            for name, x in assignments(self.set, "--set", model, last_wins=True).items()
        }
        if taken := [f"{name} = {x:g}" for name, x in stated.items() if name not in typed]:
            printing.note(f"Parameters taken from {self.params}: {', '.join(taken)}")
        return stated | typed

    def model(self, name: str) -> "Model":
        from ..models import by_name

        model = by_name(name)
        return model.replace(**self.changes(model))


@Parameter(name="*", group="Classical")
@dataclass(frozen=True, kw_only=True)
class Classical:
    grid: Annotated[str | None, Parameter(help="Nodes along each state, as in 400x400.")] = None
    scheme: Annotated[
        Literal["accurate", "paper"] | None,
        Parameter(help="Ours (the default), or the paper's where it has one."),
    ] = None
    tolerance: Annotated[
        float | None,
        Parameter(help="Refine until every scalar's relative uncertainty is below this."),
    ] = None
    order: Annotated[
        int | None,
        Parameter(
            help="With aggregate risk, 1 gives the first order in place of the global solution."
        ),
    ] = None


@Parameter(name="*", group="PINN")
@dataclass(frozen=True, kw_only=True)
class Training:
    recipe: Annotated[
        Literal["default", "paper"] | None,
        Parameter(help="Our second-order recipe, or the paper's."),
    ] = None
    quick: Annotated[bool, Parameter(help="A short schedule.")] = False
    time_limit: Annotated[
        float | None,
        Parameter(help="Stop training after this many seconds, keeping the best result."),
    ] = None
    pinn_tolerance: Annotated[
        float | None,
        Parameter(help="Train until every stated relative error is below this."),
    ] = None
    depth: Annotated[int | None, Parameter(help="Hidden layers.")] = None
    width: Annotated[int | None, Parameter(help="Units in a layer.")] = None
    points: Annotated[int | None, Parameter(help="Training points.")] = None
    steps: Annotated[int | None, Parameter(help="Budget of optimiser steps.")] = None
    optimizer: Annotated[
        Literal["lm", "lbfgs", "adam"] | None,
        Parameter(alias="--optimiser", help="Levenberg-Marquardt, L-BFGS or Adam."),
    ] = None
    device: Annotated[
        str | None, Parameter(help="A torch device with float64; cpu by default.")
    ] = None


def _flagged(group: Classical | Training | None, **others: Any) -> dict[str, Any]:
    """The options that the user set, by their flags' names."""
    values = (asdict(group) if group else {}) | others
    return {name: x for name, x in values.items() if x is not None and x is not False}


def given(group: Classical | Training | None, **others: Any) -> dict[str, Any]:
    """The options that the user set, as a solver names them."""
    return {name.removeprefix("pinn_"): x for name, x in _flagged(group, **others).items()}


def for_method(
    method: str, classical: Classical | None, training: Training | None, **for_pinn: Any
) -> dict[str, Any]:
    """One method's options. Those of the other are refused, since they would do nothing."""
    from ..models import InputError

    other = "pinn" if method == "fd" else "fd"
    if idle := _flagged(training, **for_pinn) if method == "fd" else _flagged(classical):
        flags = ", ".join("--" + name.replace("_", "-") for name in idle)
        raise InputError(
            f"{flags} applies to --method {other} only. Give that method, or leave it out."
            + " The PINN's is --pinn-tolerance." * ("tolerance" in idle)
        )
    return given(classical) if method == "fd" else given(training, **for_pinn)


def parts(texts: list[str] | None) -> list[str]:
    """Each NAME=TEXT of a repeated flag. One flag may hold several, with commas between."""
    return [part for each in texts or [] for part in re.split(r",(?=[^,=]+=)", each)]


def assignments(
    texts: list[str] | None, flag: str, model: "Model", last_wins: bool = False
) -> dict[str, str]:
    """NAME=TEXT pairs, by valid parameter name."""
    from ..data.named_values import require_name
    from ..models import InputError

    found: dict[str, str] = {}
    for text in parts(texts):
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not '{text}'.")
        model.refuse_outcomes([name.strip()])
        name = require_name(name, model.to_dict(), f"{model.name} parameter")
        if name in found and not last_wins:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
        found[name] = value
    return found


def number(text: str, where: str) -> float:
    from ..data.text import to_number

    return to_number(text, where)


def span(text: str, where: str) -> tuple[float, float]:
    """FROM:TO."""
    from ..models import InputError

    if text.count(":") != 1:
        raise InputError(f"{where} takes FROM:TO, not '{text}'.")
    low, high = text.split(":")
    return number(low, where), number(high, where)
