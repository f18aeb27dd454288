"""The one driver of the classical schemes: solve on halving grids, extrapolate, state the error."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import inf
from typing import Any, Generic, NamedTuple, TypeVar

import xarray as xr

from ..data import datasets
from ..models import NotConverged
from ..numerics.refinement import extrapolated
from .core import uncertainty
from .core.solver import Request

Level = TypeVar("Level")

END_CELL_ERROR = 3e-3
"""Under an infinite density, the relative error of the mass in an end's cell. It hardly falls with
the step, and can cancel the other errors for a while, so the trend does not show it."""


class Trend(NamedTuple):
    is_rough: bool
    """Whether something falls between the nodes, so that the error jumps about with the grid."""
    floor: float
    """The relative error that rounding and the iterations leave."""
    layers: Mapping[str, Sequence[float]] = {}
    """By state, the places of any layers in v that are too thin to show on the mesh."""


class Refinement(ABC, Generic[Level]):
    """A scheme's part in it. A `Level` is a solution on one grid, extrapolated or not.

    Where a method takes `levels`, they are the last three, with the finest first.
    """

    has_costly_parts = False
    """Whether `as_datasets` leaves something out until it is complete."""

    def __init__(self, request: Request) -> None:
        self.request = request

    @abstractmethod
    def solutions(self) -> Iterator[tuple[Level, Sequence[int]]]:
        """On ever finer grids, each with the orders of the errors that extrapolation takes out."""

    @abstractmethod
    def combine(self, coarse: Level, fine: Level, order: int) -> Level:
        """Richardson's rule."""

    @abstractmethod
    def as_datasets(self, levels: Sequence[Level], is_complete: bool) -> list[xr.Dataset]:
        """Unless complete, they may lack what is costly and does not decide when to stop."""

    @abstractmethod
    def trend(self, level: Level) -> Trend: ...

    @abstractmethod
    def is_accurate(self, dataset: xr.Dataset, level: Level) -> bool: ...

    @abstractmethod
    def residuals(self, dataset: xr.Dataset, level: Level) -> Mapping[str, float]: ...

    @abstractmethod
    def residual_limit(self, name: str) -> float: ...

    @abstractmethod
    def settings(self, level: Level) -> dict[str, Any]: ...

    def may_stop(self, level: Level) -> bool:
        """Whether a grid is fine enough for its trend to be believed."""
        return True

    def add_other_errors(self, dataset: xr.Dataset, level: Level) -> None:
        """Those that the trend does not show, and that count toward the tolerance."""
        return None

    def meets_rounding(self, dataset: xr.Dataset, before: xr.Dataset) -> bool:
        """Whether rounding has made an answer worse than the one before, which is then kept."""
        return False

    def ask_for_more(self) -> None:
        """The tolerance is met, but the caller's own test is not."""
        return None

    def finish(self, dataset: xr.Dataset, levels: Sequence[Level]) -> Iterable[str]:
        """Refuse what is no solution, add the errors that take solves of their own, and warn."""
        return ()

    def _stated(self, levels: Sequence[Level], is_complete: bool) -> xr.Dataset:
        three = self.as_datasets(levels, is_complete)
        uncertainty.attach_trend(three, *self.trend(levels[0]))
        self.add_other_errors(three[0], levels[0])
        return three[0]

    def _completed(self, dataset: xr.Dataset, levels: Sequence[Level]) -> xr.Dataset:
        return self._stated(levels, True) if self.has_costly_parts else dataset

    def solve(self) -> xr.Dataset:
        """Refine until the tolerance and the request's own test are met, or the grids run out."""
        levels, dataset, until = list[Level](), None, self.request.until
        for level in extrapolated(self.solutions(), self.combine):
            earlier, levels = levels, [level, *levels[:2]]
            if len(levels) < 3 or not self.may_stop(level):
                continue
            before, dataset = dataset, self._stated(levels, False)
            if before is not None and self.meets_rounding(dataset, before):
                levels, dataset = earlier, before
                break
            del earlier, before
            if self.is_accurate(dataset, level):
                if until is None or until(self._completed(dataset, levels)):
                    break
                self.ask_for_more()
        if dataset is None:
            raise NotConverged("The grid is too coarse to state an error. Use more nodes.")
        dataset = self._completed(dataset, levels)
        for caveat in self.finish(dataset, levels):
            datasets.warn_in(dataset, caveat)
        for name, residual in (residuals := self.residuals(dataset, levels[0])).items():
            if (limit := self.residual_limit(name)) < inf and not residual <= limit:
                raise NotConverged(
                    f"The residual ({name}) stopped at {residual:.2g}. Try another grid, and check "
                    "that no condition is missing and that the solution is finite."
                )
        settings = self.settings(levels[0]) | {"tolerance": self.request.tolerance}
        return datasets.record(dataset, residuals=dict(residuals), settings=settings)
