"""Where along each state a problem needs care, read from its functions alone.

Both families of solvers place their nodes, points and inputs by this.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..models.arrays import Array
from ..models.contract import Box
from . import scan
from .form import Formula, Problem
from .scan import Feature
from .sketch import Sketch

SAMPLES = {1: 2**18, 2: 2**13, 3: 2**12}
"""Along a line, by the number of states. In one state they show a bump of a 100,000th of it."""
FEWER_SAMPLES = 2**12
"""For a model that is solved many times over, or in a tenth of a second."""
CROSS_LINES = {2: 13, 3: 7}
"""Across the other states, by the number of states."""
OFF_CENTRE = 0.382
"""Lines are shifted by this share of their gap, so that no two meet a symmetric feature alike."""


class End(NamedTuple):
    """How the process behaves at a distance d from one end."""

    at: float
    inward: int
    degenerate: bool
    """The variance vanishes at the end, like d^order."""
    trap: bool
    """So does the drift."""
    push: float
    """The inward drift times d, over half the variance."""
    order: float
    length: float
    """The distance over which the model's functions change by a factor of two."""
    constrains: bool = False
    is_infinite: bool = False
    """The end is only the cut of an infinite range."""

    @property
    def mass_power(self) -> float:
        """With no flux, the mass within d of the end goes like d to this power."""
        return self.push - self.order + 1 if self.degenerate else 1.0

    @property
    def reachable(self) -> bool:
        return not self.degenerate or (self.push < 0.999 and (self.order < 1.99 or not self.trap))

    @property
    def closest(self) -> float:
        """The least distance that floating point tells from the end with digits to spare."""
        return 1e-11 * abs(self.at) or 1e-60


class Pole(NamedTuple):
    """Of a moment's function."""

    at: float
    direction: int
    """1 if the function grows without bound above it, and -1 if below."""
    nearest: float
    """The distance down to which nodes crowd toward it."""


class Landmarks(NamedTuple):
    """One state's ends, and the features of each function that lie across that state."""

    ends: tuple[End, End]
    features: dict[str, list[Feature]]
    oblique: list[str]
    """The functions with a feature whose place along this state depends on the other."""
    diffuses: bool
    """Whether the state has volatility all through the inside of the box."""
    focus: tuple[float, float] | None = None
    """The middle and the width of the part of the range where answers are wanted."""
    first_span: float | None = None
    """The length of the range before any cut was moved."""
    poles: Sequence[Pole] = ()
    zeros: Sequence[float] = ()
    """Of the volatility, inside the range."""
    layers: Sequence[tuple[float, float]] = ()
    """Places where v turns sharply, each with its width."""

    @property
    def span(self) -> float:
        return self.ends[1].at - self.ends[0].at

    @property
    def scale(self) -> float:
        """The length on which the model is taken to vary, however far out it is cut."""
        return self.first_span or self.span

    def of(self, *labels: str) -> list[Feature]:
        """The features of the functions with these labels, or of all."""
        own = (self.features.get(label, []) for label in labels or self.features)
        return scan.merged([x for features in own for x in features])

    def breaks(self, *labels: str) -> list[Feature]:
        return [each for each in self.of(*labels) if each.kind != "bump"]

    def anchors(self, *labels: str) -> list[tuple[float, float]]:
        """The place of each feature, and the distance over which things change beside it."""
        features = self.of(*labels)
        places = np.array([self.ends[0].at, *(each.at for each in features), self.ends[1].at])
        gaps = np.minimum(np.diff(places)[1:], np.diff(places)[:-1])
        return [
            (each.at, each.width if each.kind == "bump" else min(gap, self.scale / 10))
            for each, gap in zip(features, gaps, strict=True)
        ] + [*filter(None, [self.focus]), *self.layers, *((x.at, x.nearest) for x in self.poles)]


def along(
    function: Callable[[dict[str, Array]], Array],
    focus: Box,
    state: str,
    across: float | None,
    x: Array,
) -> Array:
    """A function of the states on a line. The others are held, by default in their middles.

    `across` is the place of the one other state; with more, it is a share of their ranges.
    """
    points = {}
    for k, (name, (low, high)) in enumerate(focus.items()):
        place = (low + high) / 2 if across is None else across
        if across is not None and len(focus) > 2:
            place = low + (high - low) * (across * (1 + 4 * k) % 1)
        points[name] = x if name == state else np.full(x.shape, place)
    return function(points)


def _end(sketch: Sketch, axis: int, side: int) -> End:
    """Feller's classification, from the drift and the variance at two points beside the end."""
    problem, interval = sketch.problem, sketch.problem.intervals[axis]
    (low, high), volatility = interval.box, problem.process.volatility[axis]
    at, inward = float(interval.box[side]), 1 - 2 * side
    is_certain = not (problem.varies(volatility) or problem.evaluate(volatility, {}))
    if is_certain and interval.ends[side].kind == "constraint":
        return End(at, inward, False, False, 0.0, 0.0, (high - low) / 2, True)
    least = 1e-8 * (min(abs(at), high - low) or high - low) + 1e-12 * abs(at)
    x = at + inward * np.append(0, np.geomspace(least, (high - low) / 2, 200))
    d = np.abs(x - at)

    def values(formula: Formula) -> np.ndarray:
        return along(partial(sketch.evaluate, formula), sketch.focus, interval.name, None, x)

    def vanishes(f: np.ndarray) -> bool:
        return bool(abs(f[0]) <= 1e-3 * abs(f[1]))

    drift, diffusion = values(problem.process.drift[axis]), values(volatility) ** 2 / 2
    assert problem.objective
    sources = map(values, filter(None, (problem.objective.payoff, problem.objective.exit_value)))
    lengths = [d[-1]]
    for f in (each for each in (diffusion, drift, *sources) if not vanishes(each)):
        lengths += [*d[f / f[0] < 0.5][:1]]
        # Growth from a thin tail is no sign of a short scale, as growth from near zero is.
        if at or f is diffusion:
            lengths += [max(each, 0.3 * abs(at)) for each in d[f / f[0] > 2][:1]]
    if not (vanishes(diffusion) and diffusion[1] > 0 and diffusion[2] > 0):
        return End(at, inward, False, False, 0.0, 0.0, min(lengths))
    order = np.log(diffusion[2] / diffusion[1]) / np.log(d[2] / d[1])
    push = inward * drift[1] * d[1] / diffusion[1]
    return End(at, inward, True, vanishes(drift), push, order, min(lengths))


class _Survey:
    """One function along one state, on lines across the other."""

    def __init__(self, sketch: Sketch, formula: Formula, state: str, samples: np.ndarray) -> None:
        assert sketch.problem.objective
        self.samples, self.has_terminal = samples, bool(sketch.problem.objective.terminal)
        self.line = partial(along, partial(sketch.evaluate, formula), sketch.focus, state)
        watched = partial(along, partial(sketch.call, formula), sketch.focus, state, None)
        self.pins = scan.pins_of(watched, samples[::16])
        self.by_line: dict[float | None, list[Feature]] = {}

    def look(self, lines: list[float | None]) -> None:
        for across in (each for each in lines if each not in self.by_line):
            line = partial(self.line, across)
            found = scan.features_of(line, self.samples, self.pins)
            # Stored networks of stationary models are built on the features as they are.
            self.by_line[across] = list(map(scan.sharpened, found)) if self.has_terminal else found

    def places(self) -> list[float]:
        """Where lines along the other state should run, to cross whatever is narrow here."""
        bumps = [x for x in self.parted()[0] + self.parted()[1][:4] if x.kind == "bump"]
        return [*self.pins[-12:], *(x.at + k * x.width / 3 for x in bumps[:6] for k in (0, 1))]

    def parted(self) -> tuple[list[Feature], list[Feature]]:
        """The features that lines agree on, and the rest."""
        found = [each for line in self.by_line.values() for each in line]
        shared, lone = list[Feature](), list[Feature]()
        for each in scan.merged(found):
            lines = sum(any(scan.coincide(each, x) for x in line) for line in self.by_line.values())
            (shared if lines > 1 or len(self.by_line) == 1 else lone).append(each)
        return shared, lone


def _surveys(
    sketch: Sketch, formula: Formula, samples: Callable[[str], np.ndarray]
) -> dict[str, _Survey]:
    """Along each state on which a function depends, unless it is a parabola in all of them."""
    problem = sketch.problem
    states = [x for x in problem.states if x in formula.reads]
    if sketch.is_parabola(formula, states):
        return {}
    surveys = {x: _Survey(sketch, formula, x, samples(x)) for x in states}
    if len(surveys) < 2:
        for survey in surveys.values():
            survey.look([None])
        return surveys
    count = CROSS_LINES[len(problem.states)]
    if len(problem.states) > 2:
        for survey in surveys.values():
            survey.look([(k + OFF_CENTRE) / count for k in range(count)])
        return surveys
    first, second = surveys
    for state, other in ((first, second), (second, first), (first, second)):
        low, high = problem.box[other]
        even = low + (high - low) * (np.arange(count) + OFF_CENTRE) / count
        surveys[state].look([*even, *surveys[other].places()])
    return surveys


def _with_arrivals(
    problem: Problem, state: str, features: dict[str, list[Feature]]
) -> dict[str, list[Feature]]:
    """The density has a kink, or a jump, where entrants arrive or a jump lands at a fixed point."""
    landings = (x.to[state] for x in problem.process.landing if state in x.to)
    places = {
        "entry": {at[state] for at, _ in problem.entry_points()},
        "jumps": {problem.number(x) for x in landings if x.reads <= problem.values.keys()},
    }
    low, high = problem.box[state]
    for label, own in places.items():
        if kinks := [Feature(x, 1e-12 * (high - low), "kink") for x in own if low < x < high]:
            features = features | {label: sorted([*features.get(label, []), *kinks])}
    return features


def _scanned(sketch: Sketch) -> list[Formula]:
    """Nodes sit on a moment's jumps too, where those can be found before v is."""
    problem = sketch.problem
    known = {*problem.dimensions, *problem.values}
    others = [*problem.outputs.under_g(), *problem.process.of_jumps()]
    return [*sketch.coefficients, *(x for x in others if x.reads <= known)]


@np.errstate(all="ignore")
def landmarks_of(
    problem: Problem, thorough: bool = True, despite_controls: bool = False
) -> list[Landmarks]:
    """The landmarks along each continuous state.

    Stored networks of models with controls are built on the fewer samples, so that is the default.
    """
    thorough = thorough and (despite_controls or not problem.controls)
    count = SAMPLES[len(problem.states)] if thorough else FEWER_SAMPLES
    samples = cache(lambda state: scan.sample_points(*problem.box[state], count))
    sketch = Sketch(problem)
    surveys = {x.label: _surveys(sketch, x, samples) for x in _scanned(sketch)}
    marks = []
    for axis, interval in enumerate(problem.intervals):
        state, (low, high) = interval.name, interval.focus
        parted = {
            k: each[state].parted() if state in each else ([], []) for k, each in surveys.items()
        }
        first, last = (
            _end(sketch, axis, side)._replace(is_infinite=end.is_infinite)
            for side, end in enumerate(interval.ends)
        )
        marks.append(
            Landmarks(
                (first, last),
                _with_arrivals(problem, state, {k: shared for k, (shared, _) in parted.items()}),
                [label for label, (_, lone) in parted.items() if lone],
                sketch.is_never_zero(problem.process.volatility[axis], samples),
                None if interval.focus == interval.box else ((low + high) / 2, high - low),
            )
        )
    return marks


@np.errstate(all="ignore")
def features_between(
    problem: Problem, axis: int, low: float, high: float
) -> dict[str, list[Feature]]:
    """Those of each function on a part of one state's range, along one line through the focus."""
    sketch, state = Sketch(problem), problem.states[axis]
    samples, found = scan.sample_points(low, high, FEWER_SAMPLES), {}
    for formula in _scanned(sketch):
        if not sketch.is_parabola(formula, [state]):
            survey = _Survey(sketch, formula, state, samples)
            survey.look([None])
            found[formula.label] = survey.parted()[0]
    return found


class Timeline(NamedTuple):
    """Where in time a problem needs care."""

    horizon: float
    paths: list[Callable[[np.ndarray], np.ndarray]]
    jumps: list[float]
    kinks: list[float]
    has_terminal: bool
    has_exit: bool
    responds_at_once: bool
    """Whether prices or the distribution move fastest just after news."""


def timeline_of(problem: Problem) -> Timeline:
    objective = problem.objective
    assert problem.time and objective
    horizon, paths = problem.time.horizon, [partial(problem.path, x) for x in problem.time.paths]
    samples, features = scan.sample_points(0, horizon, FEWER_SAMPLES), list[Feature]()
    for line in paths:
        features += scan.features_of(line, samples, scan.pins_of(line, samples[::16]))
    inside = [x for x in scan.merged(features) if abs(x.at / horizon - 0.5) < 0.4999999]
    return Timeline(
        horizon,
        list(paths),
        [x.at for x in inside if x.kind == "jump"],
        [x.at for x in inside if x.kind == "kink"],
        bool(objective.terminal),
        bool(objective.exit_value),
        not objective.terminal or bool(problem.prices) or problem.process.entry is not None,
    )
