"""The landmarks by which solvers place their nodes and pieces, out to wherever the cuts are."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from . import singularities
from .form import Problem
from .landmarks import End, Landmarks, features_between, landmarks_of
from .scan import Feature
from .sketch import Sketch

BAND = 8.0
"""Beyond the first cuts, the functions are scanned in bands of so many factors of e."""
LAST_AGE = 0.003
"""Nodes crowd toward it, down to this share of the range."""


def _beyond(problem: Problem, axis: int, side: int, marks: Landmarks) -> Landmarks:
    """With one cut where it now is, and the features on the way there."""
    interval, features, ends = problem.intervals[axis], dict(marks.features), list(marks.ends)
    at, folds = interval.box[side], interval.folds_moved(side)
    edges = interval.beyond(side, np.linspace(0, folds, 2 + int(folds / BAND)))
    for band in pairwise(edges):
        for label, found in features_between(problem, axis, *sorted(band)).items():
            features[label] = [*features.get(label, []), *found]
    length, is_infinite = abs(at - interval.origin(side)), ends[side].is_infinite
    ends[side] = End(at, 1 - 2 * side, False, False, 0.0, 0.0, length, False, is_infinite)
    return marks._replace(ends=(ends[0], ends[1]), features=features, first_span=marks.scale)


def _toward_the_last_age(problem: Problem, marks: Landmarks) -> Landmarks:
    """There a control may grow without bound, as consumption does to use up all wealth."""
    assert problem.age is not None
    ends = zip(marks.ends, problem.intervals[problem.age].ends, strict=True)
    first, last = (
        x._replace(length=LAST_AGE * marks.scale) if own.kind == "value" else x for x, own in ends
    )
    return marks._replace(ends=(first, last))


def _with_singularities(sketch: Sketch, axis: int, marks: Landmarks) -> Landmarks:
    zeros = singularities.zeros_of_volatility(sketch, axis)
    poles = singularities.poles_of(sketch, axis, marks)
    inside = {*zeros, *(x.at for x in poles)} - {*sketch.problem.intervals[axis].box}
    width = singularities.DIGITS * marks.scale

    def is_apart(feature: Feature) -> bool:
        return feature.kind == "jump" or all(abs(feature.at - at) > width for at in inside)

    # A node sits on each, in the place of any feature that the scan has put beside it.
    features = {label: list(filter(is_apart, each)) for label, each in marks.features.items()}
    features["singular"] = [Feature(at, width, "kink") for at in inside]
    layers = singularities.layers_of(sketch, axis, marks)
    return marks._replace(features=features, poles=poles, zeros=zeros, layers=layers)


@np.errstate(all="ignore")
def marks_for(problem: Problem, thorough: bool) -> list[Landmarks]:
    """Along each continuous state."""
    found = landmarks_of(problem.at_first_cuts(), thorough, despite_controls=True)
    for axis, side, _ in problem.cut_ends:
        if problem.intervals[axis].folds_moved(side):
            found[axis] = _beyond(problem, axis, side, found[axis])
    if problem.age is not None and problem.controls:
        found[problem.age] = _toward_the_last_age(problem, found[problem.age])
    return [_with_singularities(Sketch(problem), axis, x) for axis, x in enumerate(found)]


def layers_in_focus(problem: Problem, marks: Sequence[Landmarks]) -> dict[str, list[float]]:
    found = {
        x.name: [at for at, _ in own.layers if x.focus[0] <= at <= x.focus[1]]
        for x, own in zip(problem.intervals, marks, strict=True)
    }
    return {state: places for state, places in found.items() if places}
