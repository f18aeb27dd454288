"""Where an infinite range is cut, and what holds on that wall.

The wall goes where the discounted chance of getting there from the focus, times the size of what is
found there, is negligible, and where the stationary density has died out. Both are read along one
line through the focus. That is a first guess: the solvers measure what the cut costs. A half line
may be cut short of zero too.
"""

from collections.abc import Collection, Mapping
from functools import partial
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from ..contract import Box
from ..quadrature import running_integral
from .functions import Scope
from .jumps import Jumping, as_motion
from .parts import End, Slope

FOLDS = {1: 18.0, 2: 14.0, 3: 10.0}
"""Factors of e by which the wall's effect should fade, by the number of states."""
FARTHEST = {1: 1e5, 2: 1e3, 3: 1e2}
"""In widths of the focus."""
UNDER_CONTROL = 6.0
"""In widths of the focus, for a state whose motion is not known before the model is solved."""
MOST_GROWTH = 1e3
"""Of the payoff, from the focus to the cut of such a state."""
TOWARD_ZERO = 4
"""A cut that goes some times deeper comes closer to zero by this power of that factor."""


class Cut(NamedTuple):
    at: float
    end: End
    escapes: bool
    """Whether the state wanders off that way, so that it has no stationary density."""


class Unbounded(Jumping, Protocol):
    """What a cut is worked out from."""

    @property
    def focus_box(self) -> Box: ...
    @property
    def extent(self) -> Box: ...
    @property
    def cut_depth(self) -> float: ...
    @property
    def cut_horizon(self) -> float: ...
    def is_steered(self, role: str) -> bool: ...
    def is_still(self, state: str) -> bool: ...
    def is_infinite(self, state: str, side: int) -> bool: ...


def escape(state: str) -> str:
    return (
        f"There is no stationary density: {state} wanders off without limit, or its tail is too "
        "heavy to be cut."
    )


def _line(model: Unbounded, state: str, x: np.ndarray, control: float) -> dict[str, np.ndarray]:
    """Through the middle of the focus, in the first regime, with every control at one value."""
    held = {name: (a + b) / 2 for name, (a, b) in model.focus_box.items()}
    held |= {name: values[0] for name, values in model.regimes.items()}
    held |= dict.fromkeys(model.controls, control)
    return {name: np.full(x.size, each) for name, each in held.items()} | {state: x}


def is_singular_at_zero(model: Unbounded, state: str) -> bool:
    """Whether nothing comes of nothing, and v may have no finite value or slope there."""
    scope, motion = model.scope, [f"drift['{state}']", f"volatility['{state}']"]
    at = _line(model, state, np.zeros(2), 0.0)
    with np.errstate(all="ignore"):
        if any(np.nan_to_num(scope.evaluate(role, at)).any() for role in motion):
            return False
        given = [x for x in ("payoff", "exit_value", *motion) if x in scope.needs]
        at = _line(model, state, np.zeros(2), 0.5)
        is_finite = all(np.isfinite(scope.evaluate(role, at)).all() for role in given)
    return any(map(model.is_steered, motion)) or not is_finite


def _lasting_slope(scope: Scope, state: str, step: float, **given: np.ndarray) -> np.ndarray:
    """The slope of v if the payoff kept its rate of growth, as a power or an exponential does."""

    def at(role: str, shift: float = 0.0) -> np.ndarray:
        found = scope.call(role, given | {state: given[state] + shift})
        return np.asarray(found + 0 * given[state])

    below, payoff, above = (at("payoff", k * step) for k in (-1, 0, 1))
    slope, bend = (above - below) / (2 * step), (above - 2 * payoff + below) / step**2
    change = at(f"drift['{state}']") * slope + at(f"volatility['{state}']") ** 2 / 2 * bend
    rate = at("discount") + (at("death") if "death" in scope.needs else 0)
    growth = change * payoff / (payoff**2 + (slope * step) ** 2 + 1e-300)
    return np.where(rate > 0, slope / np.maximum(rate - growth, 0.02 * rate), 0)


def _first(distances: np.ndarray, folds: np.ndarray, wanted: float) -> float:
    return float(distances[np.argmax(folds >= wanted)]) if (folds >= wanted).any() else np.inf


def _distances(
    model: Unbounded, state: str, side: int, held: Mapping[str, float], known: Collection[str]
) -> tuple[float, float, float]:
    """From the focus: how far v needs, how far the density needs, and how far all is finite."""
    (low, high), outward, count = model.focus_box[state], 2 * side - 1, len(model.focus_box)
    d = (high - low) * np.append(0, np.geomspace(1e-3, FARTHEST[count] * model.cut_depth, 600))
    if not model.is_infinite(state, side):
        d = abs((low, high)[side]) * (1 - np.geomspace(1, 0.1 / FARTHEST[count], 600))
    points = {name: np.full(d.size, x) for name, x in held.items()}
    points[state] = (low, high)[side] + outward * d

    def values(role: str) -> np.ndarray:
        return model.scope.evaluate(role, points) if role in known else 0 * d

    with np.errstate(all="ignore"):
        diffusion, death = values(f"volatility['{state}']") ** 2 / 2, values("death")
        # In the coordinate in which the volatility is constant.
        drift = outward * values(f"drift['{state}']") - np.gradient(diffusion, d) / 2
        mean, variance = as_motion(model, state, points, outward)
        drift, diffusion = drift + mean, diffusion + variance / 2
        size = np.abs(values("payoff")) + np.abs(values("exit_value"))

        def folds(rate: np.ndarray) -> np.ndarray:
            root = np.sqrt(drift**2 + 4 * diffusion * rate)
            fading = np.where(drift > 0, 2 * rate / (drift + root), (root - drift) / 2 / diffusion)
            return running_integral(np.nan_to_num(fading, nan=1e30).clip(0, 1e30), d)

        usual = size[d <= min(high - low, d[-1] / 2)].max() or np.inf
        growth = np.log(np.maximum.accumulate(size / usual).clip(1))
        wanted = FOLDS[count]
        is_finite = np.logical_and.accumulate(np.abs(size + drift + diffusion) < 1e100)
        fading = folds(rate := values("discount").clip(0) + death)
        if model.cut_horizon < np.inf:
            # Chernoff's bound on the chance of getting there in time.
            fading = np.maximum(fading, folds(rate + wanted / model.cut_horizon) - wanted)
        return (
            _first(d, fading - growth, wanted),
            # A power's tail takes many decades, and its mean more.
            _first(d, folds(death) - np.log1p(d / (high - low)), wanted)
            if folds(death)[-1] > wanted / 3
            else np.nan,
            float(d[is_finite].max(initial=0)),
        )


def _moves_alone(model: Unbounded, state: str) -> bool:
    """Whether a state's drift is the same wherever the others are."""
    points = {x: np.linspace(*ends, 3) for x, ends in model.focus_box.items()}
    points |= {x: np.resize(np.array(values), 3) for x, values in model.regimes.items()}
    points[state] = points[state][[2, 2, 2]]
    return not np.ptp(model.scope.evaluate(f"drift['{state}']", points))


def _has_entrants(scope: Scope) -> bool:
    return any(role == "entry" or role.startswith("entry[") for role in scope.needs)


def _sinks(model: Unbounded, state: str, side: int) -> bool:
    """Whether a state tends to zero on the other side, as a share with much volatility does."""
    if model.extent[state][1 - side] or _has_entrants(model.scope):
        return False
    near = model.focus_box[state][side] * np.array([1e-9, 1e-8])
    at = _line(model, state, near, 0.0)
    with np.errstate(all="ignore"):
        drift, volatility = (
            model.scope.evaluate(f"{role}['{state}']", at) / near
            for role in ("drift", "volatility")
        )
        drift = drift + as_motion(model, state, at, 1)[0] / near
    is_geometric = all(np.isclose(x[0], x[1], 1e-3, 1e-12) for x in (drift, volatility))
    return bool(is_geometric and drift[0] < volatility[0] ** 2 / 2)


def _steered_cut(model: Unbounded, state: str, side: int) -> Cut:
    """The control keeps the state inside, since it would exploit the free push of a wall."""
    low, high = model.focus_box[state]
    end: End = "constrain" if model.is_steered(f"drift['{state}']") else Slope(0.0)
    if not model.is_infinite(state, side):
        return Cut((low, high)[side] / 30 / model.cut_depth**TOWARD_ZERO, end, False)
    edge, outward = (low, high)[side], 2 * side - 1
    d = (high - low) * np.linspace(0, UNDER_CONTROL, 25)
    with np.errstate(all="ignore"):
        size = np.abs(model.scope.evaluate("payoff", _line(model, state, edge + outward * d, 0.5)))
    usual = np.broadcast_to(size, d.shape)[:3].max() or np.inf
    reach = min(_first(d, size / usual + 0 * d, MOST_GROWTH), d[-1])
    return Cut(edge + outward * reach * model.cut_depth, end, False)


def cut_of(model: Unbounded, state: str, side: int) -> Cut:
    scope, (low, high), outward = model.scope, model.focus_box[state], 2 * side - 1
    if model.is_steered(f"drift['{state}']") or model.is_steered(f"volatility['{state}']"):
        return _steered_cut(model, state, side)
    known = [role for role in scope.needs if not model.is_steered(role)]
    centre = {name: (a + b) / 2 for name, (a, b) in model.focus_box.items()}
    for_v, for_g, finite = np.transpose(
        [
            _distances(model, state, side, centre | dict(zip(model.regimes, x, strict=True)), known)
            for x in product(*model.regimes.values())
        ]
    )
    if model.cut_horizon < np.inf and model.is_infinite(state, side) and _sinks(model, state, side):
        for_g = for_g * np.nan
    if model.is_infinite(state, side):
        reach = float(min(np.nanmax([*for_v, *for_g, high - low]) * model.cut_depth, finite.min()))
        reach = reach or high - low
        at = (low, high)[side] + outward * reach
    else:
        edge = abs((low, high)[side])
        reach = float(min(np.nanmax([*for_v, *for_g, 0.9 * edge]), finite.min()))
        reach = (edge - reach) / model.cut_depth**TOWARD_ZERO
        at = -outward * reach
    may_leave = _has_entrants(scope) or "exit_value" in scope.needs or "death" in known
    escapes = bool(np.isnan(for_g).all()) and not may_leave and _moves_alone(model, state)
    rates = {"payoff", "discount", "death"} & scope.needs.keys()
    if any(map(model.is_steered, rates)) or state not in scope.needs["payoff"]:
        return Cut(at, Slope(0.0), escapes)
    slope = partial(_lasting_slope, scope, state, 1e-3 * reach)
    return Cut(at, Slope(lambda **given: slope(**given)), escapes)


def beyond_entry(model: Unbounded, state: str, side: int, cut: Cut, entry: float) -> Cut:
    """Entrants may arrive far from the focus. The cut then lies twice as far off as they do."""
    if not (2 * side - 1) * (entry - cut.at) > 0:
        return cut
    if model.is_infinite(state, side):
        return cut._replace(at=2 * entry - model.focus_box[state][side])
    return cut._replace(at=entry / 2) if entry * cut.at > 0 else cut
