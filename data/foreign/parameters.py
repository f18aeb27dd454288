"""The parameters that another tool's file states. What the user typed wins."""

import math
from collections.abc import Collection, Mapping

from ...models import InputError, Model
from . import exports
from .choice import Source


def _listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {x:g}" for name, x in values.items())


def at_stated_parameters(source: Source, model: Model, typed: Collection[str]) -> Model:
    """The model with the file's parameters. The source gets a note of each."""
    given = model.to_dict()

    def differs(value: float, other: float) -> bool:
        return not math.isclose(value, other, rel_tol=1e-6)

    stated = {k: {k: x} for k, x in exports.stored_parameters(source.metadata, model).items()}
    taken, labelled = {}, {}
    overruled: dict[str, float] = {}
    for name, values in (stated | source.parameters).items():
        (path, value), *rest = values.items()
        if name in typed:
            overruled |= {k: x for k, x in values.items() if differs(x, given[name])}
        elif any(differs(x, value) for _, x in rest):
            raise InputError(
                f"{source.label} states {name} in several ways: {_listed(values)}. Choose with "
                f"--set {name}=VALUE."
            )
        else:
            taken[name] = labelled[name if path == name else f"{name} (from {path})"] = value
    changed = {name: x for name, x in taken.items() if differs(x, given[name])}
    try:
        model = model.replace(**changed)
    except InputError as error:
        raise InputError(
            f"{source.label} states a parameter: {error} Overrule it with --set."
        ) from None
    if taken:
        note = f"Parameters taken from it: {_listed(labelled)}."
        if changed:
            source.alarms.append(f"{note} Not at their usual values: {', '.join(changed)}.")
        else:
            source.notes.append(note)
    if overruled:
        source.alarms.append(f"It has {_listed(overruled)}; the values that you gave are used.")
    for name, values in source.lookalikes.items():
        odd = {k: x for k, x in values.items() if differs(x, given[name])}
        if odd and name not in (*typed, *taken):
            source.notes.append(
                f"{_listed(odd)} is not taken for the parameter {name}, which is {given[name]:g}. "
                "If it should be, give it with --set."
            )
    return model
