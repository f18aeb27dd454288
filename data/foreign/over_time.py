"""The variables along time alone, in another tool's file."""

import numpy as np

from ...models import InputError
from ...models.contract import TIME, Answer, Outline
from .choice import Source


def series_in(source: Source, outline: Outline, dates: np.ndarray) -> dict[str, np.ndarray]:
    """At these dates. A table repeats a series in every row of a date."""
    found = {}
    for name in (x for x in outline.series if x in source.arrays):
        values, times = source.arrays[name].ravel(), source.arrays[TIME].ravel()
        times = times if times.size == values.size else np.unique(times)
        if times.size != values.size:
            raise InputError(
                f"{source.label}: {name} has {values.size} values, for {times.size} dates."
            )
        own, first, group = np.unique(times, return_index=True, return_inverse=True)
        if not (same := np.isclose(values, values[first][group], 1e-6, 0, True)).all():
            raise InputError(
                f"{source.label}: {name} takes several values at t = {times[same.argmin()]:g}, "
                "and should depend on the date alone."
            )
        if not name.startswith("exit_threshold") and not np.isfinite(values).all():
            where = times[np.isfinite(values).argmin()]
            raise InputError(f"{source.label}: {name} is not finite at t = {where:g}.")
        is_same = np.array_equal(own, dates)
        found[name] = values[first] if is_same else np.interp(dates, own, values[first])
    return found


def paths_in(source: Source, outline: Outline) -> Answer:
    if (dates := np.unique(source.arrays[TIME])).size < 2 or not np.isfinite(dates).all():
        raise InputError(f"{source.label}: {TIME} needs at least two different, finite dates.")
    axes = {x: np.array(outline.regimes.get(x, ends)) for x, ends in outline.box.items()}
    return Answer(axes | {TIME: dates}, {}, {}, series=series_in(source, outline, dates))
