"""What one network over the whole box is not built for, read from the model's landmarks."""

from collections.abc import Iterator

from ....models import Diffusion
from ....problem.landmarks import landmarks_of
from ....problem.lowering import as_declared
from ..line.process import Process

WIDEST = 100
"""The range of a state, over the distance in which the model changes beside an end."""


def _hardships(process: Process, has_density: bool) -> Iterator[str]:
    marks, state = process.marks, process.state
    for role, features in marks.features.items():
        sharp = [x for x in features if x.kind != "kink" or role == "exit_value"]
        if sharp and role in process.model.functions():
            yield f"a {sharp[0].kind} in {role} at {state} = {sharp[0].at:g}"
    if any(WIDEST * end.length < marks.span for end in marks.ends):
        yield f"a range of several decades in {state}"
    if has_density and any(end.mass_power < 1 for end in marks.ends):
        yield f"a density that may be infinite at an end of {state}"
    if has_density and len(process.wells) > 1:
        yield f"slow mixing between the stable points of {state}"


def caveat(model: Diffusion, has_density: bool) -> str | None:
    found = [
        hardship
        for state, marks in zip(model.states, landmarks_of(as_declared(model)), strict=True)
        for hardship in _hardships(Process(model, state, marks), has_density)
    ]
    if not found:
        return None
    return (
        "With exit or entry in two states, or a state without volatility, the PINN is one network "
        f"over the whole box, which is not built for {'; '.join(found)}. Its errors may be larger "
        "than its residuals suggest: check it against fd."
    )
