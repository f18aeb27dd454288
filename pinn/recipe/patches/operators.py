"""The derivatives on all the points of some patches, and the generator of any motion."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ....numerics.projection import edge
from ....problem.form import Boundary
from . import ends
from .axis import Derivatives, Form
from .grid import Grid
from .landings import Far


class Motion(NamedTuple):
    """The model's functions under a policy."""

    payoff: np.ndarray
    discount: np.ndarray
    death: np.ndarray
    drift: list[np.ndarray]
    diffusion: list[np.ndarray]
    """Half the variance."""
    covariance: np.ndarray
    switches: list[np.ndarray]
    """The rate of each."""
    far: Far = Far()
    is_pushed: np.ndarray | bool = False
    """Along each state, on which patches a push is used. It ends between two points, which only
    the monotone rows can take."""


class Part(NamedTuple):
    """Of a generator."""

    axis: int
    form: Form
    factors: np.ndarray
    """On the three derivatives along that state."""


class Operators:
    """They are the same at all prices and dates."""

    def __init__(self, grid: Grid, ends: Sequence[tuple[Boundary, Boundary]]) -> None:
        self.grid, self.ends = grid, ends
        self._kept: dict[tuple[int, Form], tuple[Derivatives, np.ndarray]] = {}

    def along(self, axis: int, form: Form) -> tuple[Derivatives, np.ndarray]:
        """As `ends.closed`."""
        if (axis, form) not in self._kept:
            own, taken = ends.closed(self.grid.axes[axis], self.ends[axis], form)
            whole = Derivatives(*(self.grid.whole(axis, x) for x in own))
            self._kept[axis, form] = whole, taken
        return self._kept[axis, form]

    @cached_property
    def mixed(self) -> csr_array:
        first, second = (
            self.grid.whole(k, (x.weak.behind + x.weak.ahead) / 2)
            for k, x in enumerate(self.grid.axes)
        )
        return csr_array(first @ second)

    def _factors(self, motion: Motion, axis: int, form: Form) -> np.ndarray:
        drift, diffusion = motion.drift[axis], motion.diffusion[axis]
        found = np.array([np.minimum(drift, 0), np.maximum(drift, 0), diffusion])
        for side, end in enumerate(self.ends[axis]):
            if end.kind == "slope" and form != "viscous":
                # Where noise dominates, it alone meets the given slope. Only then is g right there.
                own = found[:, *edge(axis, side)]
                moved = own[side] * (abs(own[side]) * self.grid.axes[axis].weights[-side] <= own[2])
                own[side] -= moved
                own[1 - side] += moved
        return found

    def parts(self, motion: Motion, forms: Sequence[Form], viscosity: np.ndarray) -> list[Part]:
        """Along each state, in its form and with its share of viscosity."""
        found, viscosity = [], np.maximum(viscosity, motion.is_pushed)
        for axis, (plain, viscous) in enumerate(zip(forms, viscosity, strict=True)):
            shares: dict[Form, np.ndarray] = {plain: 1 - viscous, "viscous": viscous}
            for form, share in shares.items():
                if share.any():
                    found.append(Part(axis, form, self._factors(motion, axis, form) * share))
        return found

    def generator(self, motion: Motion, parts: Sequence[Part]) -> csr_array:
        """Of the continuous states."""
        matrix = csr_array((self.grid.size,) * 2)
        for axis, form, factors in parts:
            for own, derivative in zip(factors, self.along(axis, form)[0], strict=True):
                matrix = matrix + diags_array(own.ravel()) @ derivative if own.any() else matrix
        if motion.covariance.any():
            matrix = matrix + diags_array(motion.covariance.ravel()) @ self.mixed
        return csr_array(matrix)
