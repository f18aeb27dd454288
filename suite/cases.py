"""One draw from a family: its model, and the right answer as a dataset."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from .. import fd
from ..data import datasets, mesh, series
from ..models import MacropinnWarning, Model
from ..models.arrays import Array
from ..models.errors import require_choice, require_seed
from . import spellings, truth
from .catalog import family_named
from .known import FINER_SOLVE, Family, Known


@dataclass(frozen=True)
class Case:
    """A model with a known answer. Nothing is computed until it is asked for.

    Args:
        family: The family that it is drawn from.
        seed: Of the draw.
        spelling: How the model is restated, if it is.

    Example:
        >>> case = suite.draw("pareto", seed=3)
        >>> compare.errors(fd.solve(case.model), case.truth)["v"] < 1e-4
        True
    """

    family: Family
    seed: int
    spelling: str | None = None
    """How the model is restated, if it is."""

    @cached_property
    def _drawn(self) -> Known:
        return self.family.draw(self.seed)

    def _spelled(self, known: Known) -> Known:
        return spellings.restated(known, self.spelling, self.seed) if self.spelling else known

    @cached_property
    def model(self) -> Any:
        """What a method is given. It raises where macropinn refuses the declaration itself."""
        return self._spelled(self._drawn).model

    @cached_property
    def known(self) -> Known:
        """The answer as functions and numbers, which can be read at any point."""
        is_ours = self.family.known_by == FINER_SOLVE
        return self._spelled(by_finer_solve(self._drawn.model) if is_ours else self._drawn)

    @cached_property
    def truth(self) -> xr.Dataset:
        """The answer as a dataset, which `compare.errors` takes as a reference."""
        return datasets.record(truth.dataset_of(self.known), known_by=self.family.known_by)

    def respelled(self) -> "Case":
        """The same draw in the spelling that its seed picks."""
        name = spellings.picked(self._drawn.model, self.family.name, self.seed)
        (other := replace(self, spelling=name)).__dict__["_drawn"] = self._drawn
        return other


def draw(family: str, seed: int = 0, spelling: str | None = None) -> Case:
    """A member of one of `families()`. The same name and seed always give the same model.

    With one of `SPELLINGS`, the model is restated in that way, and its answer with it.

    Args:
        family: Its name. One with any number of states takes that too, as in "orchard:4".
        seed: Of the draw.
        spelling: One of `SPELLINGS`.

    Returns:
        A `Case`, with the `model` and its `truth`.

    Example:
        >>> suite.draw("orchard:4", seed=1).model.outline.states
        ('y_1', 'y_2', 'y_3', 'y_4')
    """
    require_seed(seed)
    if spelling is not None:
        require_choice("spelling", spelling, spellings.SPELLINGS)
    return Case(family_named(family), int(seed), spelling)


def by_finer_solve(model: Model) -> Known:
    """For a model with no independent answer: the classical solution, with half the steps."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MacropinnWarning)
        grid = datasets.recorded(fd.solve(model), "settings")["grid"]
        return known_from(fd.solve(model, grid=[2 * nodes - 1 for nodes in grid]))


def known_from(finer: xr.Dataset) -> Known:
    """A reference's v, and those of its paths that move, each as precise as it states."""

    def v(*points: Array) -> Array:
        values = mesh.on_mesh(finer, "v", [np.ravel(x) for x in points])
        return values.reshape(np.broadcast(*points).shape)

    moving = datasets.by_variable(finer, "response_uncertainty")
    precision = datasets.field_uncertainty_of(finer) | series.response_uncertainty_of(finer)
    paths = {name: partial(series.at, finer, name) for name in moving}
    return Known(datasets.model_of(finer), v, series=paths, precision=precision)
