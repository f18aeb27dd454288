"""Why a small residual may still be no solution, in the same words for both methods."""

from collections.abc import Sequence

from ...models.declared.equilibrium import condition_role
from ...models.errors import NotConverged, listed
from .equations import Call, Equations, Numbers

NARROWEST = 1e-4
"""A range that has shrunk to this share of its guess is taken to have closed."""
FAR = 3.0
"""A range that grows by more than this factor may belong to another solution."""
UNNOTICED = 5e-5
"""What is assumed at an open end is worth no warning if it matters less than this."""
HOPELESS = 2e-2
"""A relative error at which there is no answer at all."""


def require_ordered(equations: Equations, numbers: Numbers, least: float = NARROWEST) -> None:
    for state, (low, high) in equations.box(numbers).items():
        first, last = equations.problem.box[state]
        if not high - low > least * (last - first):
            raise NotConverged(
                f"The ends of {state} cross: the conditions drive its range to ({low:.6g}, "
                f"{high:.6g}), at {listed(numbers)}. There may be no solution at these parameters."
            )


def far_from_guess(equations: Equations, numbers: Numbers) -> list[str]:
    return [
        f"The range of {state} came out {width:.3g} times as long as its guess. The equations may "
        "have other solutions: check that this one is meant, and give a closer guess."
        for state, width in zip(equations.states, equations.widths(numbers), strict=True)
        if width > FAR
    ]


def described(equations: Equations, numbers: Numbers, call: Call) -> str:
    box = equations.box(numbers)
    pairs = zip(box.items(), call.shares, strict=True)
    place = listed({state: low + (high - low) * x for (state, (low, high)), x in pairs})
    ranges = ", ".join(f"{x} in [{low:.6g}, {high:.6g}]" for x, (low, high) in box.items())
    return f"{condition_role(call.condition)} needs {call.name} at {place}, with {ranges}"


def require_inside(equations: Equations, numbers: Numbers, calls: Sequence[Call]) -> None:
    for call in (x for x in calls if not x.excess <= 0):
        raise NotConverged(
            f"The root is outside the box: {described(equations, numbers, call)}. That is no "
            "solution. Check the parameters, the ranges and the guess."
        )


def open_end(states: Sequence[str], gap: float) -> str | None:
    """From the relative gap to a solution that is smooth at the open ends in another sense."""
    cause = f"depends on what is assumed at an open end of {' or '.join(states)}"
    remedy = "Give a residual there, or widen the range."
    if not gap < HOPELESS:
        raise NotConverged(f"A condition is missing: the answer {cause}. {remedy}")
    return (
        f"By up to about {2 * gap:.0e}, the answer {cause}. {remedy}" if gap > UNNOTICED else None
    )


def singular(names: Sequence[str]) -> NotConverged:
    return NotConverged(
        f"The Jacobian is singular: {' and '.join(names)} can move without changing any residual, "
        "so a condition is missing, or one repeats another."
    )
