"""Along one state: the measure by which points are spread, and the inputs of the networks."""

from collections.abc import Iterator, Sequence

import numpy as np

from ....problem.landmarks import End, Landmarks
from ....problem.scan import Feature, sample_points
from ...core.jets import Jet

THIN, THICK = 1e-4, 4e-3
"""Layers at an end, over the range, that the inputs are made for."""
MOST_FEATURES = 4


class Grading:
    def __init__(self, marks: Landmarks, is_still: bool, pressed: Sequence[bool]) -> None:
        """`pressed` says which ends are constraints that agents may press against."""
        self.pressed = [end for end, x in zip(marks.ends, pressed, strict=True) if x]
        self.marks, self.span, self.is_still = marks, marks.span, is_still
        self.low, self.high = (end.at for end in marks.ends)
        self.features = sorted(marks.of(), key=lambda x: x.kind == "kink")[:MOST_FEATURES]
        self.steps = [
            each.at
            for role, features in marks.features.items()
            for each in features
            if (role.startswith("drift"), each.kind) == (True, "jump")
            or (role, each.kind) == ("entry", "kink")
        ]
        """Where the density may jump, if the state has no volatility."""
        self.table = np.array([self.low, *sample_points(self.low, self.high, 3000), self.high])
        self.progress = self._progress(self.table)

    def _width(self, feature: Feature) -> float:
        return feature.width if feature.kind == "bump" else self.span / 30

    def _layer(self, end: End) -> float:
        return min(end.length, self.span * (THIN if end.degenerate else THICK))

    def _parts(self, x: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Shares of the points, each with a function in which its points are even."""
        yield 1.0, x
        for end in self.marks.ends:
            d = np.abs(x - end.at)
            if end.constrains and (end in self.pressed or self.is_still):
                yield (
                    (1.2 if end in self.pressed else 0.3),
                    end.inward * np.arcsinh((d / self.span / THIN / 10) ** 0.5),
                )
            else:
                wide = end.degenerate or end.length < self.span / 20
                yield (0.6 if wide else 0.15), end.inward * np.log(d + self._layer(end))
        for feature in self.features:
            yield 0.2, np.arcsinh(3 * (x - feature.at) / self._width(feature))

    def _progress(self, x: np.ndarray) -> np.ndarray:
        total = sum(share * (f - f[0]) / (f[-1] - f[0]) for share, f in self._parts(x))
        return total / total[-1]  # type: ignore[index]

    def place(self, shares: np.ndarray) -> np.ndarray:
        return np.interp(shares, self.progress, self.table)

    def thickness(self, x: np.ndarray) -> np.ndarray:
        """The density from which the network's departs. Beside a constraint it is infinite."""
        found = np.ones(x.shape) / self.span
        for end in self.pressed:
            found = found * (1 + 0.3 * (np.abs(x - end.at) / self.span + 1e-14) ** -0.5)
        return found

    def value_inputs(self, x: Jet) -> list[Jet]:
        found = [(x - self.low) * (4 / self.span) - 2]
        for end in self.marks.ends:
            d = (x - end.at) * (end.inward / self.span)
            # Where nothing holds v at an end, a sharp input there would only let it stray.
            found.append(
                (d + (10 if end.constrains and end not in self.pressed else 1) * THICK).log() * 0.35
                + 0.8
            )
            if end in self.pressed:
                # v leaves a constraint that binds like the distance to the power 3/2.
                found.append(((d + 1e-30) / (d + THICK)) ** 1.5 - 0.5)
                found.append(((d + 1e-30) / (d + 2 * THIN)) ** 1.5 * (2 * THIN / THICK))
            elif end.constrains:
                found.append(((d + 1e-30) / (d + 10 * THICK)) ** 1.5 * 0.3)
            elif self._layer(end) < THICK * self.span:
                found.append((d + self._layer(end) / self.span).log() * 0.25 + 1)
        if self.low > 0 and self.high > 5 * self.low:
            found.append((x / self.low).log() * float(2 / np.log(self.high / self.low)) - 1)
        for feature in self.features:
            step = ((x - feature.at) / self._width(feature)).tanh()
            # Diffusion leaves v one derivative smoother than a jump does without it.
            bent = step.positive_part() * (
                1.0 if self.is_still and feature.kind == "jump" else step
            )
            found += [step] if feature.kind == "bump" else [step, bent]
        return found

    def density_inputs(self, x: np.ndarray) -> list[np.ndarray]:
        found = [(x - self.low) * (4 / self.span) - 2]
        for end in self.marks.ends:
            d = np.abs(x - end.at) / self.span
            found.append(np.log(d + THICK) * 0.35 + 0.8)
            if end in self.pressed:
                found.append(np.arcsinh((d / THIN / 10) ** 0.5) * 0.6 - 1)
            elif end.constrains or not self.is_still:
                found.append(
                    np.log(d + (1e-12 if end.degenerate or end.constrains else THIN / 10)) * 0.15
                    + 0.5
                )
        if self.low > 0 and self.high > 5 * self.low:
            found.append(np.log(x / self.low) * (2 / np.log(self.high / self.low)) - 1)
        for feature in self.features:
            steps = (x - feature.at) / self._width(feature)
            found += [np.arcsinh(3 * steps) / 3, np.tanh(steps.clip(0) / 3)]
            found += [0.5 * np.sign(steps)] * (self.is_still and feature.at in self.steps)
        return found
