"""A model's functions of its continuous states alone, which is where its landmarks are read."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from ..arrays import Array
from .diffusion import Diffusion
from .functions import Points
from .hamiltonian import Hamiltonian
from .structure import TERMINAL


class Sketch:
    """Controls are held at plain values. Regimes are blended, so that each one's breaks show."""

    def __init__(self, model: Diffusion) -> None:
        self.model, self.box = model, model.box
        self.hamiltonian = Hamiltonian(model) if model.controls else None
        self.focus_box = model.focus_box
        self.roles = [role for role in model.functions() if not role.startswith("boundaries")]
        self.roles += ["discount"] * bool(model.scope.needs["discount"])
        self.roles += [TERMINAL] * (TERMINAL in model.scope.needs)

    def _filled(self, role: str, points: Mapping[str, Array]) -> Iterator[dict[str, Array]]:
        model, shape = self.model, np.shape(next(iter(points.values())))
        is_same = not model.is_steered(role) and model.scope.needs[role].isdisjoint(model.regimes)
        for values in list(product(*model.regimes.values()))[: 1 if is_same else None]:
            at = {**points} | {
                x: np.full(shape, k) for x, k in zip(model.regimes, values, strict=True)
            }
            if self.hamiltonian and model.is_steered(role):
                plain = self.hamiltonian.bounded({name: np.asarray(x) for name, x in at.items()})
                at |= zip(model.controls, self.hamiltonian.plain_choice(plain), strict=True)
            yield at

    def call(self, role: str, points: Mapping[str, Array]) -> None:
        for at in self._filled(role, points):
            self.model.call(role, at)

    def evaluate(self, role: str, points: Points) -> np.ndarray:
        model, parts = self.model, []
        for at in self._filled(role, points):
            if role in self.roles and not model.is_steered(role):
                parts.append(model.evaluate(role, at))
            else:
                # A moment need be finite only where there is mass, and a payoff where it is chosen.
                values = model.scope.evaluate(role, at)
                parts.append(np.where(np.isfinite(values), values, 0))
        return (
            parts[0]
            if len(parts) == 1
            else np.average(parts, 0, np.sqrt(2 + np.arange(len(parts))))
        )

    def vanishes_inside(self, role: str, axes: list[np.ndarray]) -> bool:
        points = dict(zip(self.box, np.meshgrid(*axes, indexing="ij"), strict=True))
        return not all(
            self.model.scope.evaluate(role, at).all() for at in self._filled(role, points)
        )
