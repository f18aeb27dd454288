"""Where exit begins, and why a process may have no stationary density."""

from collections.abc import Sequence

import numpy as np

ONLY_EXIT = (
    "There is no stationary density: mass leaves by exit, absorption or death and none enters. "
    "Give entry= to have one."
)
ONLY_ENTRY = "There is no stationary density: mass enters and none leaves, so it grows for ever."
NEVER_LEAVE = "There is no stationary density: some entrants never leave, so mass grows for ever."
NOBODY_STAYS = "There is no stationary density: nobody enters and stays."
ONE_POINT = "There is no stationary density: all mass collects at one point."
SEVERAL_CLASSES = (
    "There is no single stationary density: where the process ends up depends on its start."
)
NO_WAY_ACROSS = (
    "There is no single stationary density: no path crosses {}, where the drift and the "
    "volatility vanish. Solve the model on one side of it."
)
SAME_PLACE = 1e-4
"""Regimes whose thresholds are within this share of a cell have one threshold."""


def named_thresholds(places: Sequence[float], of: str = "exit") -> dict[str, float]:
    """`exit_threshold` if there is one, and `exit_threshold_1` upward if there are several."""
    if len(places) == 1:
        return {f"{of}_threshold": places[0]}
    return {f"{of}_threshold_{k}": x for k, x in enumerate(places, 1)}


def threshold_names(of: str) -> tuple[str, ...]:
    """Those that a condition or a target may name."""
    return f"{of}_threshold", *(f"{of}_threshold_{k}" for k in range(1, 5))


def pasting_point(x: Sequence[np.ndarray], surplus: Sequence[np.ndarray]) -> np.ndarray:
    """Where the surplus over exit has no slope, from the last node that exits and the next two."""
    slopes = [(surplus[k + 1] - surplus[k]) / (x[k + 1] - x[k]) for k in (0, 1)]
    with np.errstate(all="ignore"):
        return (x[0] + x[1]) / 2 - (x[2] - x[0]) / 2 * slopes[0] / (slopes[1] - slopes[0])


def distinct_places(x: np.ndarray, thresholds: Sequence[float]) -> list[float]:
    """In increasing order, from those of all regimes. x are the nodes."""
    places = np.sort(thresholds)
    cells = np.diff(x)[np.searchsorted(x, places).clip(1, x.size - 1) - 1]
    return places[np.diff(places, prepend=-np.inf) > SAME_PLACE * cells].tolist()


def exit_thresholds(x: np.ndarray, surplus: np.ndarray, exits: np.ndarray) -> list[float]:
    """The places inside one state's range at which exit begins or ends, in every regime.

    Smooth pasting places each between nodes. Where it fails, at a corner or a jump of the exit
    value, the place is the node itself.
    """
    if surplus.ndim > 1:
        lines = zip(surplus.reshape(x.size, -1).T, exits.reshape(x.size, -1).T, strict=True)
        return distinct_places(x, [place for line in lines for place in exit_thresholds(x, *line)])
    found = []
    for k in np.flatnonzero(np.diff(exits[2:-2].astype(int))) + 2:
        near = k + np.arange(3) if exits[k] else k + 1 - np.arange(3)
        place = pasting_point(list(x[near]), list(surplus[near] * [0, 1, 1]))
        pasted = abs(place - x[near[0]]) <= x[k + 1] - x[k]
        found.append(float(place if pasted else x[near[0]]))
    return sorted(set(found))
