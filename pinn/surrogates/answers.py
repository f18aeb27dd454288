"""A surrogate's answers, each from the branch that holds there; or its refusal."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...data import datasets
from ...models import Model, NoEquilibrium, NotConverged
from ..run import Run
from . import reading
from .family import STRIP, UNSOLVED, Family, Joined, branch_at
from .members import Member
from .ranges import Ranges
from .region import described


class Answers(NamedTuple):
    family: Family
    branches: Sequence[Joined]
    ranges: Ranges

    def unsolved_part(self) -> str:
        """Which part of the ranges has no solution, and why; or nothing."""
        family, ranges = self.family, self.ranges
        if not (failed := family.failed):
            return ""
        where = described(ranges, family.shares(failed), len(family.members))
        return (
            f"No solution was found {where}. At {ranges.listed(failed[0].shares)}: "
            f"{failed[0].failure}"
        )

    def _numbers(self, shares: np.ndarray) -> np.ndarray:
        """Of each point's branch. It refuses a point that has none."""
        if (numbers := branch_at(self.branches, shares)).min(initial=0) >= 0:
            return numbers
        point = shares[numbers.argmin()][None]
        opening = f"The surrogate has no answer at {self.ranges.listed(point[0])}"
        distances = [x.region.distances(point)[0] for x in self.branches]
        nearest = np.argsort(distances)[:2]
        if self.family.failed and (
            nearest.size < 2
            or self.family.region(UNSOLVED).distances(point)[0] - STRIP < distances[nearest[1]]
        ):
            raise NoEquilibrium(
                f"{opening}, which is in or beside a part of the ranges without a solution. "
                f"{self.unsolved_part()}"
            )
        if nearest.size < 2:
            raise NotConverged(f"{opening}, since it has no training near there. Allow more time.")
        one, other = ({*self.branches[k].branch.signature} for k in nearest)
        raise NotConverged(
            f"{opening}. The trainings on its two sides differ in kind "
            f"({', '.join(sorted(one ^ other))}), so the solution may jump there. Use pinn.solve."
        )

    def scalars(self, values: np.ndarray, with_errors: bool) -> dict[str, np.ndarray]:
        """Each with its derivatives, as in "r_gamma". They are NaN where there is no answer."""
        shares, factors = self.ranges.shares(values), self.ranges.slopes(values)
        numbers, found = branch_at(self.branches, shares), dict[str, np.ndarray]()
        for k, joined in enumerate(self.branches):
            here = np.flatnonzero(numbers == k)
            own = {name: x for name, x in joined.first.scalars.items() if np.isinf(x)}
            own |= reading.scalars_at(
                joined, self.ranges.names, shares[here], factors[here], with_errors
            )
            for name, x in own.items():
                found.setdefault(name, np.full(len(shares), np.nan))[here] = x
        return found

    def at_points(
        self, shares: np.ndarray, points: Sequence[np.ndarray], run_of: Callable[[Member], Run]
    ) -> dict[str, np.ndarray]:
        """The fields. One that a branch lacks is NaN there."""
        numbers, found = self._numbers(shares), dict[str, np.ndarray]()
        for k in np.unique(numbers) if numbers.size else [0]:
            here = numbers == k
            own = reading.at_points(
                self.branches[k], shares[here], [x[here] for x in points], run_of
            )
            for name, x in own.items():
                found.setdefault(name, np.full(len(shares), np.nan).astype(x.dtype))[here] = x
        return found

    def result(self, model: Model, values: np.ndarray) -> xr.Dataset:
        """With the caveats of the nearest training."""
        shares = self.ranges.shares(values)
        model = model.replace(**dict(zip(self.ranges.names, values.tolist(), strict=True)))
        joined = self.branches[self._numbers(shares[None])[0]]
        found, near = reading.result_at(joined, model, shares), joined.nearest(shares)
        for caveat in near.notes["warnings"]:
            datasets.warn_in(
                found, f"In the training at {self.ranges.listed(near.shares)}: {caveat}"
            )
        return found
