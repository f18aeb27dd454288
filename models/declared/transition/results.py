"""What a `Transition`'s solution holds, as both families of solvers write it."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...contract import TIME, Answer
from ...errors import InputError
from .declaration import Transition

UNSETTLED = 0.01
"""The share of its response by which a series may miss the steady state at the horizon."""
NEGLIGIBLE = 1e-9
"""A share of the mass."""


def over_time(dates: Sequence[float], answers: Sequence[Answer]) -> Answer:
    """From an answer at each date. A scalar that some dates lack is NaN there."""
    last, caveats = answers[-1], dict[str, str]()
    for t, answer in zip(dates, answers, strict=True):
        for caveat in answer.caveats:
            caveats.setdefault(caveat.partition(",")[0], f"At t = {t:.3g}: {caveat}")
    names = dict.fromkeys(name for x in answers for name in x.scalars)
    return Answer(
        {TIME: np.array(dates), **last.axes},
        {name: np.stack([x.fields[name] for x in answers]) for name in last.fields},
        {},
        list(caveats.values()),
        last.missing_density,
        {name: float(np.mean([x.spreads[name] for x in answers])) for name in last.spreads},
        {name: np.array([x.scalars.get(name, np.nan) for x in answers]) for name in names},
    )


def require_inside(
    model: Transition, points: Mapping[str, np.ndarray], masses: np.ndarray, least: float
) -> None:
    """Refuse a start with more than the `least` share of its mass outside the model's ranges."""
    for state, (low, high) in model.agents.extent.items():
        margin = 1e-12 * np.ptp(model.agents.box[state])
        outside = (points[state] < low - margin) | (points[state] > high + margin)
        if (share := (masses * outside).sum() / masses.sum()) > least:
            raise InputError(
                f"{100 * share:.3g}% of the mass starts outside the new box: {state} must lie in "
                f"[{low:g}, {high:g}], and the model does not say where those agents go. Widen the "
                "range, or declare the state as its distance from an end that moves along a path."
            )


def _unsettled(
    model: Transition, answer: Answer, after: Mapping[str, float], most: float
) -> str | None:
    """A caveat if the horizon is too short. `after` has the last steady state's scalars."""
    dates, shares = answer.axes[TIME], dict[str, float]()
    for name in (x for x in model.outline.responses if x in answer.series and x in after):
        x, size = answer.series[name], abs(after[name]) + answer.spreads.get(name, 0)
        shares[name] = abs(x[-1] - after[name]) / (np.ptp([*x, after[name]]) + 1e-3 * size + 1e-300)
    worst = max(shares, key=shares.__getitem__, default="")
    if worst and shares[worst] > most:
        cause = (
            f"{worst} is still {shares[worst]:.1%} of its response away from the steady state "
            f"({answer.series[worst][-1]:.6g} against {after[worst]:.6g})"
        )
    else:
        paths = {
            name: model.values(name, np.append(dates, 0.9 * dates[-1])) for name in model.paths
        }
        moving = [k for k, x in paths.items() if abs(x[-1] - x[-2]) > UNSETTLED * np.ptp(x)]
        if not moving:
            return None
        cause = f"the path of {moving[0]} has hardly come to rest"
    return (
        f"The horizon is too short for the economy to settle: at t = {dates[-1]:g}, {cause}. "
        "Lengthen it."
    )


def with_steady_states(
    model: Transition,
    answer: Answer,
    steady: Mapping[str, Mapping[str, float]],
    unsettled: float = UNSETTLED,
) -> Answer:
    """`steady` has the scalars of the steady states "before" and "after" that there are."""
    caveat = _unsettled(model, answer, steady["after"], unsettled) if "after" in steady else None
    return answer._replace(steady=steady, caveats=[*answer.caveats, *filter(None, [caveat])])
