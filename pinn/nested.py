"""Estimation for recipes that cannot train parameters: least squares around whole trainings.

Each training starts from the best one so far, and only the networks give the moments.
"""

import math
import time
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from ..data.files import PathLike
from ..models import InputError, SolveError
from .core import checkpoint as checkpoints
from .run import Run

STEP = 5e-3
"""Of each parameter, for differences."""
CLOSE_ENOUGH = 5e-6
"""A relative misfit, or move of the parameters, that a network's own error would hide."""
MAX_ITERATIONS = 25


class _Finished(Exception):
    pass


class _Search:
    def __init__(
        self,
        first: Run,
        time_limit: float | None,
        checkpoint: PathLike | None,
        progress: bool | None,
    ) -> None:
        self.best, self.checkpoint, self.progress = first, checkpoint, progress
        self.unknowns, self.began = first.recipe.unknowns, time.perf_counter()
        self.deadline, self.cut_short = self.began + (time_limit or math.inf), ""
        self.callback = first.callback
        self.misfit, self.total_steps = math.inf, 0
        self.history: dict[str, list[float]] = {}
        self.seen: dict[tuple[float, ...], np.ndarray] = {}

    def values_of(self, run: Run) -> np.ndarray:
        return np.array([run.recipe.model.to_dict()[name] for name in self.unknowns.bounds])

    def _trained_gaps(self, run: Run, checkpoint: PathLike | None = None) -> np.ndarray:
        """The weighted gaps to the targets; NaN unless the training converges."""
        left = max(self.deadline - time.perf_counter(), 1e-9)
        run.callback = self.callback
        reason = run.train(left, checkpoint, self.progress)
        self.cut_short = reason if reason in ("time_limit", "callback") else ""
        self.total_steps += run.state.total_steps
        if self.cut_short:
            raise _Finished
        found = run.dataset(errors=False)
        gaps = [float(found.get(name, np.nan)) - x for name, x in self.unknowns.targets.items()]
        return np.array(self.unknowns.whitening) @ gaps * (1 if found.converged else np.nan)

    def _keep(self, run: Run, gaps: np.ndarray) -> None:
        self.seen[tuple(values := self.values_of(run))] = gaps
        if not (misfit := float(np.linalg.norm(gaps))) < self.misfit:
            return
        self.best, self.misfit = run, misfit
        row = dict(zip(self.unknowns.bounds, values.tolist(), strict=True))
        row |= {"loss": misfit**2, "step": self.total_steps, "seconds": self.seconds}
        for name, value in row.items():
            self.history.setdefault(name, []).append(value)
        if self.checkpoint:
            run.save(self.checkpoint)
        if misfit < CLOSE_ENOUGH:
            raise _Finished

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def gaps(self, values: np.ndarray) -> np.ndarray:
        if (key := tuple(values)) not in self.seen:
            self.seen[key] = np.full(len(self.unknowns.targets), np.nan)
            with suppress(InputError, SolveError):
                recipe, named = self.best.recipe, dict(zip(self.unknowns.bounds, key, strict=True))
                run = Run(recipe.model.replace(**named), recipe.settings, self.unknowns)
                warm, gaps = run.start_from(self.best), self._trained_gaps(run)
                if warm and not np.isfinite(gaps).all():
                    run = Run(run.recipe.model, recipe.settings, self.unknowns)
                    gaps = self._trained_gaps(run)
                self._keep(run, gaps)
        return self.seen[key]

    def descend(self) -> None:
        first, (low, high) = self.best, np.transpose(list(self.unknowns.bounds.values()))
        self._keep(first, self._trained_gaps(first, self.checkpoint))
        if not np.isfinite(self.misfit):
            return
        start, model = self.values_of(first), first.recipe.model
        sizes = np.array(list(map(model.typical_size, self.unknowns.bounds)))
        # Powers of two, so that scaling there and back gives the very same parameters.
        sizes = 2 ** np.round(np.log2(sizes))

        def slopes(scaled: np.ndarray) -> np.ndarray:
            values, columns = scaled * sizes, []
            steps = STEP * np.maximum(np.abs(scaled), 0.05)
            for move, step in zip(np.diag(steps * sizes), steps, strict=True):
                sides = (
                    (self.gaps(values + k * move) - self.gaps(values)) * k / step for k in (1, -1)
                )
                columns.append(
                    next((x for x in sides if np.isfinite(x).all()), 0 * self.gaps(values))
                )
            return np.transpose(columns)

        least_squares(
            lambda scaled: self.gaps(scaled * sizes),
            start / sizes,
            slopes,
            (low / sizes, high / sizes),
            xtol=4 * CLOSE_ENOUGH,
            ftol=1e-4,
            gtol=1e-14,
            max_nfev=MAX_ITERATIONS,
        )


def search(
    first: Run, time_limit: float | None, checkpoint: PathLike | None, progress: bool | None
) -> Run:
    """The run nearest to the targets. A checkpoint holds that, and the search goes on from it."""
    recipe, callback = first.recipe, first.callback
    if checkpoint is not None and checkpoints.is_begun(checkpoint):
        stored = checkpoints.read(checkpoint, recipe.settings.device)
        reached = {
            k: x for k, x in stored.get("parameters", {}).items() if k in recipe.unknowns.bounds
        }
        first = Run(recipe.model.replace(**reached), recipe.settings, recipe.unknowns)
        first.take_over(stored, checkpoint)
        first.callback = callback
    found = _Search(first, time_limit, checkpoint, progress)
    with suppress(_Finished):
        found.descend()
    best = found.best
    best.state.history, best.state.seconds = found.history or best.state.history, found.seconds
    if found.cut_short:
        best.stop_reason, best.state.stop_reason = found.cut_short, ""
    return best
