"""Where along each state a `Diffusion` needs care, read from its functions alone.

Both families of solvers place their nodes, points and inputs by this.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from . import scan
from .diffusion import Diffusion
from .moments import moment_role
from .parts import Point
from .scan import Feature
from .sketch import Sketch
from .structure import TERMINAL

SAMPLES = {1: 2**18, 2: 2**13, 3: 2**12}
FEWER_SAMPLES = 2**12
"""For a model that is solved many times over, or in a tenth of a second."""
CROSS_LINES = 13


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

    @property
    def span(self) -> float:
        return self.ends[1].at - self.ends[0].at

    def of(self, *roles: str) -> list[Feature]:
        """The features of these functions, or of all."""
        return scan.merged([x for role in roles or self.features for x in self.features[role]])

    def breaks(self, *roles: str) -> list[Feature]:
        return [each for each in self.of(*roles) if each.kind != "bump"]

    def anchors(self, *roles: str) -> list[tuple[float, float]]:
        """The place of each feature, and the distance over which things change beside it."""
        features = self.of(*roles)
        places = np.array([self.ends[0].at, *(each.at for each in features), self.ends[1].at])
        gaps = np.minimum(np.diff(places)[1:], np.diff(places)[:-1])
        return [
            (each.at, each.width if each.kind == "bump" else min(gap, self.span / 10))
            for each, gap in zip(features, gaps, strict=True)
        ] + ([self.focus] if self.focus else [])


def along(
    function: Callable[[dict[str, Array]], Array],
    model: Diffusion | Sketch,
    state: str,
    across: float | None,
    x: Array,
) -> Array:
    """A function of the states on a line. The others are held, by default in their middles.

    `across` is the place of the one other state; with more, it is a share of their ranges.
    """
    points = {}
    for k, (name, (low, high)) in enumerate(model.focus_box.items()):
        place = (low + high) / 2 if across is None else across
        if across is not None and len(model.box) > 2:
            place = low + (high - low) * (across * (1 + 4 * k) % 1)
        points[name] = x if name == state else np.full(x.shape, place)
    return function(points)


def _end(sketch: Sketch, state: str, side: int) -> End:
    low, high = sketch.box[state]
    if sketch.model.constrains(state, side) and sketch.model.is_still(state):
        return End((low, high)[side], 1 - 2 * side, False, False, 0.0, 0.0, (high - low) / 2, True)
    at, inward = float((low, high)[side]), 1 - 2 * side
    least = 1e-8 * (min(abs(at), high - low) or high - low) + 1e-12 * abs(at)
    x = at + inward * np.append(0, np.geomspace(least, (high - low) / 2, 200))
    d = np.abs(x - at)

    def values(role: str) -> np.ndarray:
        return along(partial(sketch.evaluate, role), sketch, state, None, x)

    def vanishes(f: np.ndarray) -> bool:
        return bool(abs(f[0]) <= 1e-3 * abs(f[1]))

    drift, diffusion = values(f"drift['{state}']"), values(f"volatility['{state}']") ** 2 / 2
    lengths = [d[-1]]
    sources = [values(role) for role in ("payoff", "exit_value") if role in sketch.roles]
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

    def __init__(self, sketch: Sketch, role: str, state: str, samples: np.ndarray) -> None:
        self.samples, self.has_terminal = samples, TERMINAL in sketch.roles
        self.line = partial(along, partial(sketch.evaluate, role), sketch, state)
        watched = partial(along, partial(sketch.call, role), sketch, state, None)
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


def _surveys(sketch: Sketch, role: str, samples: dict[str, np.ndarray]) -> dict[str, _Survey]:
    surveys = {x: _Survey(sketch, role, x, samples[x]) for x in sketch.model.arguments(role)}
    if len(surveys) < 2:
        for survey in surveys.values():
            survey.look([None])
        return surveys
    if len(samples) > 2:
        for survey in surveys.values():
            survey.look([(k + 0.382) / 7 for k in range(7)])
        return surveys
    first, second = surveys
    for state, other in ((first, second), (second, first), (first, second)):
        low, high = sketch.box[other]
        # Off centre, so that no two lines meet a symmetric feature in the same place.
        even = low + (high - low) * (np.arange(CROSS_LINES) + 0.382) / CROSS_LINES
        surveys[state].look([*even, *surveys[other].places()])
    return surveys


def _entry_point(model: Diffusion, state: str) -> dict[str, list[Feature]]:
    """The density has a kink, or a jump, where all entrants arrive."""
    if not isinstance(model.entry, Point):
        return {}
    at, (low, high) = model.entry_point()[0][state], model.box[state]
    return {"entry": [Feature(at, 1e-12 * (high - low), "kink")] if low < at < high else []}


def landmarks_of(model: Diffusion, thorough: bool = True) -> list[Landmarks]:
    """The landmarks along each continuous state."""
    count = SAMPLES[len(model.box)] if thorough and not model.controls else FEWER_SAMPLES
    samples = {x: scan.sample_points(*box, count) for x, box in model.box.items()}
    sketch, moments = Sketch(model), list(map(moment_role, model.moments))
    model.require_pointwise([*sketch.roles, *moments])
    # Nodes sit on a moment's jumps too, where those can be found before v is.
    roles = sketch.roles + [x for x in moments if model.scope.needs[x] <= model.states.keys()]
    with np.errstate(all="ignore"):
        surveys = {role: _surveys(sketch, role, samples) for role in roles}
        ends = {
            end: _end(sketch, *end)._replace(is_infinite=model.is_infinite(*end))
            for end in model.ends
        }
    inside = [x[:: count // (256 if len(samples) < 3 else 32)] for x in samples.values()]
    found = []
    for state, (low, high) in model.focus_box.items():
        parted = {
            role: each[state].parted() if state in each else ([], [])
            for role, each in surveys.items()
        }
        found.append(
            Landmarks(
                (ends[state, 0], ends[state, 1]),
                {role: shared for role, (shared, _) in parted.items()} | _entry_point(model, state),
                [role for role, (_, lone) in parted.items() if lone],
                not sketch.vanishes_inside(f"volatility['{state}']", inside),
                None if (low, high) == model.box[state] else ((low + high) / 2, high - low),
            )
        )
    return found
