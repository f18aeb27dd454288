"""Points inside a model's box and on its ends."""

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ...models.contract import TIME
from ...problem import Problem

ON_THE_ENDS = 0.1
"""The share of the points that lie there. With one state, an end needs only one in each regime."""
BEYOND = 0.5
"""Toward an infinite end, points reach past the focus by this share of its width."""


def ends_of(problem: Problem) -> list[tuple[str, float]]:
    """Those on which a condition may hold: each state with its place. A cut has none."""
    found = [
        (problem.states[k], problem.intervals[k].box[side])
        for k, side, end in problem.ends
        if not end.is_cut
    ]
    return found + ([(TIME, problem.time.horizon)] if problem.time else [])


def ranges_of(problem: Problem) -> dict[str, tuple[float, float]]:
    """Within which points are drawn."""
    found = {TIME: (0.0, problem.time.horizon)} if problem.time else {}
    for name, box, _, focus, ends, *_ in problem.intervals:
        beyond = np.array(focus) + BEYOND * np.ptp(focus) * np.array([-1, 1])
        # A cut that stands for zero is approached only in proportion.
        beyond = np.where([x.is_infinite for x in ends], beyond, np.array(focus) * BEYOND)
        low, high = np.where([x.is_cut for x in ends], beyond, box).clip(*box)
        found[name] = float(low), float(high)
    return found


def drawn(problem: Problem, count: int, seed: int) -> np.ndarray:
    """Halton's points, scrambled, with the states in their declared order."""
    states, ranges, ends = problem.outline.states, ranges_of(problem), ends_of(problem)
    regimes = [x.size for x in problem.regimes.values()]
    each = int(np.prod(regimes))
    each *= max(round(ON_THE_ENDS * count / each / max(len(ends), 1)), 1) if len(ranges) > 1 else 1
    each = min(each, count // (2 * len(ends) or 1))
    sequence = qmc.Halton(len(ranges), seed=seed)
    shares = np.vstack(
        [sequence.random(count - each * len(ends)), *(sequence.random(each) for _ in ends)]
    )
    columns = {
        name: low + (high - low) * x
        for (name, (low, high)), x in zip(ranges.items(), shares.T, strict=True)
    }
    for k, (name, place) in enumerate(ends[::-1]):
        columns[name][count - (k + 1) * each : count - k * each] = place
    if regimes:
        # Each run of so many points has every regime, in an order of its own.
        size, rng = int(np.prod(regimes)), np.random.default_rng(seed)
        places = rng.permuted(np.tile(np.arange(size), (count // size + 1, 1)), axis=1).ravel()[
            -count:
        ]
        for (name, values), own in zip(
            problem.regimes.items(), np.unravel_index(places, regimes), strict=True
        ):
            columns[name] = np.asarray(values)[own]
    return np.transpose([columns[name] for name in states])


def is_at(values: Tensor, place: float) -> Tensor:
    """To single precision, since points may have been cast to that."""
    return values.detach().to(torch.float32) == float(np.float32(place))


def is_inside(problem: Problem, points: Tensor) -> Tensor:
    states, found = list(problem.outline.states), torch.ones_like(points[:, 0], dtype=torch.bool)
    for name, place in ends_of(problem):
        found &= ~is_at(points[:, states.index(name)], place)
    return found


def end_name(state: str, side: int) -> str:
    return f"{state}_{('min', 'max')[side]}"
