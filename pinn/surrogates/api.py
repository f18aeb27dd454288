"""`surrogate`, and the run that it returns."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
import xarray as xr

from ...data import datasets, distances
from ...data.files import PathLike, require_writable
from ...models import InputError, MacropinnWarning, Model, NotConverged
from ...models.errors import require_count, require_positive
from ..core import checkpoint as checkpoints
from ..core import environment, trainer
from ..core.recipe import FAILED, BaseRecipe, to_numpy
from ..core.settings import Settings
from ..run import WEAK, Callback, Run
from . import schedule
from .module import SurrogateModule
from .ranges import Ranges, by_own_names
from .recipe import SurrogateRecipe

MOST_TRAININGS = 2000
"""The cost of joining them grows with the cube of their number."""


class Surrogate(Run):
    """A solution as a function of some parameters. `pinn.surrogate` trains one.

    It is a `Run`, so it can be saved, opened with `pinn.load`, and trained further.

    Args:
        model: It gives the values of all the other parameters.
        over: The range (low, high) of each parameter.
        settings: Those of each training.

    Example:
        >>> pinn.Surrogate(models.by_name("leland"), {"coupon": (0.05, 0.06)}).over
        {'coupon': (0.05, 0.06)}
    """

    recipe: SurrogateRecipe

    def __init__(
        self,
        model: Model,
        over: Mapping[str, tuple[float, float]],
        settings: Settings | None = None,
    ) -> None:
        ranges = Ranges(model, over)
        self.recipe = SurrogateRecipe(model, settings or Settings(), ranges)
        self.state = trainer.State(self.recipe.start())
        self.stop_reason, self.callback = "not_started", None

    @property
    def over(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter."""
        return dict(self.recipe.ranges.ends)

    @staticmethod
    def _identity(recipe: BaseRecipe) -> dict[str, Any]:
        assert isinstance(recipe, SurrogateRecipe)
        return {"over": [[k, *x] for k, x in recipe.ranges.ends.items()]} | Run._identity(recipe)

    @classmethod
    def _for_stored(cls, model: Model, settings: Settings, stored: dict[str, Any]) -> "Surrogate":
        return cls(model, {name: (low, high) for name, low, high in stored["over"]}, settings)

    def reopen(self) -> None:
        """Go on with a goal that is ten times lower, and half as many trainings again."""
        self.recipe.goal /= 10
        self.recipe.trainings = max(self.recipe.trainings, len(self.weights.solved) * 3 // 2)
        self.state.stop_reason = ""

    def _values(self, given: Mapping[str, Any]) -> tuple[np.ndarray, tuple[int, ...]]:
        """With a row for each point, and the points' shape. The rest keep the model's values."""
        own, names = self.recipe.model.to_dict(), self.recipe.ranges.names
        given = by_own_names(self.recipe.model, given)
        for name in given.keys() - {*names}:
            if np.any(np.asarray(given[name]) != own[name]):
                raise InputError(
                    f"This surrogate is over {', '.join(names)}. It holds {name} at {own[name]:g}."
                )
        try:
            arrays = np.broadcast_arrays(*(_as_array((own | given)[x]) for x in names))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The parameters must be numbers, in shapes that broadcast: {error}"
            ) from None
        return np.stack([x.ravel() for x in arrays], axis=1), arrays[0].shape

    def scalars(self, uncertainty: bool = False, /, **parameters: Any) -> dict[str, np.ndarray]:
        """Every scalar at many sets of parameters, which are given as arrays by name.

        The result also has each derivative, under a name such as `exit_threshold_coupon`. With
        `scalars(True, ...)`, `NAME_uncertainty` is a scalar's absolute error. A value is NaN where
        there is no solution.

        >>> surrogate = pinn.surrogate(models.by_name("leland"), {"coupon": (0.05, 0.06)})
        >>> surrogate.scalars(coupon=np.linspace(0.05, 0.06, 1000))["exit_threshold_coupon"].shape
        (1000,)
        """
        values, shape = self._values(parameters)
        with environment.torch_state(1), np.errstate(all="ignore"):
            found = self.recipe.answers(self.weights).scalars(values, uncertainty)
        return {name: x.reshape(shape) for name, x in found.items()}

    def evaluate(self, **points: Any) -> dict[str, np.ndarray]:
        """As for any run, with the parameters given like states. The scalars come too.

        Without any state, it gives what `scalars` does.

        >>> surrogate = pinn.surrogate(models.by_name("leland"), {"coupon": (0.05, 0.06)})
        >>> surrogate.evaluate(x=1.5, coupon=[0.05, 0.055])["v"].shape
        (2,)
        """
        outline = self.recipe.model.outline
        states = {x: points.pop(x) for x in (*outline.vectors, *outline.states) if x in points}
        if not states:
            return self.scalars(**points)
        values, shape = self._values(points)
        parameters = {k: x.reshape(shape) for k, x in zip(self.over, values.T, strict=True)}
        fields = super().evaluate(**states, **parameters)
        whole = next(iter(fields.values())).shape
        return {k: np.broadcast_to(x, whole) for k, x in self.scalars(**points).items()} | fields

    def _require_inside(self, name: str, x: np.ndarray, low: float, high: float) -> None:
        """A state's range moves with the parameters, so the recipe checks it point by point."""

    def at(self, /, **parameters: float) -> xr.Dataset:
        """The result at one set of parameters, with its stated errors, as `pinn.solve` gives it.

        A parameter that is left out keeps the model's value. It refuses a point outside the
        ranges with `InputError`, and one without a solution with `NoEquilibrium`. It raises
        `NotConverged` if a stated error is above 0.1, and on a border where the solution may jump.

        >>> surrogate = pinn.surrogate(models.by_name("leland"), {"coupon": (0.05, 0.06)})
        >>> surrogate.at(coupon=0.052)["exit_threshold"].attrs["uncertainty"] < 1e-3
        True
        """
        values, shape = self._values(parameters)
        if len(values) != 1:
            raise InputError("`at` takes one number for each parameter. `evaluate` takes arrays.")
        recipe = self.recipe
        with environment.torch_state(1), np.errstate(all="ignore"):
            result = self._judged(recipe.answers(self.weights).result(recipe.model, values[0]))
        if self.state.stop_reason and not result.attrs["converged"]:
            raise NotConverged(datasets.recorded(result, "warnings")[-1], result)
        datasets.emit_warnings(result)
        return result

    def _judged(self, result: xr.Dataset) -> xr.Dataset:
        """With the attributes of a PINN's result, and a warning if it falls short."""
        recipe, residuals = self.recipe, self.residuals()
        stated = distances.graded(result)
        infinite = {x for x in stated if "reason" in result[x].attrs}
        others = stated.keys() - recipe.deciding(self.weights)
        too_far = distances.above(result, FAILED, others | infinite)
        converged = bool(self.state.stop_reason) and not too_far and not self.unmet(residuals)
        if not self.state.stop_reason:
            datasets.warn_in(result, self._cut_short())
        elif not converged:
            found = f"states {too_far}" if too_far else "missed a test by more than that"
            message = f"The surrogate did not converge to an error of {FAILED:g}: it {found}."
            datasets.warn_in(result, f"{message} {self.advice()}")
        elif weak := distances.above(result, WEAK, infinite):
            message = f"The surrogate is weak here: its stated relative error is {weak}."
            datasets.warn_in(result, f"{message} {self.advice()}")
        return datasets.record(
            result,
            method="pinn",
            seed=recipe.settings.seed,
            settings=asdict(recipe.settings),
            over={name: list(x) for name, x in self.over.items()},
            converged=converged,
            stop_reason="converged" if converged else self.stop_reason,
            residuals=residuals,
            tolerances=recipe.tolerances,
            seconds=self.state.seconds,
        )

    def _cut_short(self) -> str:
        return (
            f"The surrogate did not converge ({self.stop_reason.replace('_', ' ')}). Allow more "
            "time; with a checkpoint, the same command goes on from here."
        )

    def dataset(self, errors: bool = True) -> xr.Dataset:
        """The result at the model's own parameters, or at the nearest that the ranges hold."""
        with environment.torch_state(1), np.errstate(all="ignore"):
            return self._judged(self.recipe.dataset(self.weights))

    def module(self) -> torch.nn.Module:
        """A torch module of the states and then the parameters, to the fields and then the scalars.

        Its attributes `states` and `fields` name the columns. Where the surrogate has no
        answer, it gives NaN.

        >>> surrogate = pinn.surrogate(models.by_name("leland"), {"coupon": (0.05, 0.06)})
        >>> surrogate.module().states
        ['x', 'coupon']
        """
        with environment.torch_state(1), np.errstate(all="ignore"):
            return SurrogateModule(self.recipe, self.recipe.branches(self.weights))

    def summary(self) -> dict[str, Any]:
        """How the training went, as plain Python values.

        `errors` has the largest relative error that is stated anywhere in the ranges, for each
        scalar and graded field. `unsolved` lists the points where no solution was found.

        >>> surrogate = pinn.surrogate(models.by_name("leland"), {"coupon": (0.05, 0.06)})
        >>> surrogate.summary()["unsolved"]
        []
        """
        recipe, family = self.recipe, self.weights
        errors, caveats, deciding = dict[str, float](), list[str](), list[str]()
        if family.solved:
            with environment.torch_state(1), np.errstate(all="ignore"):
                errors = schedule.worst_errors(family, recipe.branches(family))
                deciding = recipe.deciding(family)
                caveats += filter(None, [recipe.answers(family).unsolved_part()])
        weak = ", ".join(f"{x} {errors[x]:.2g}" for x in deciding if not errors[x] <= WEAK)
        if not self.state.stop_reason:
            caveats.append(self._cut_short())
        elif weak:
            caveats.append(
                f"The surrogate is weak in a part of the ranges, where it states {weak}. "
                f"{self.advice()}"
            )
        residuals = self.residuals()
        return {
            "model": recipe.model.name,
            "over": {name: list(x) for name, x in self.over.items()},
            "converged": bool(self.state.stop_reason) and not self.unmet(residuals),
            "seconds": self.state.seconds,
            "trainings": len(family.members),
            "errors": errors,
            "residuals": residuals,
            "unsolved": [
                {"parameters": recipe.ranges.named(x.shares), "reason": x.failure}
                for x in family.failed
            ],
            "warnings": caveats,
        }


def _as_array(values: Any) -> np.ndarray:
    return np.asarray(to_numpy(values) if isinstance(values, torch.Tensor) else values, float)


def surrogate(
    model: Model,
    over: Mapping[str, tuple[float, float]],
    *,
    tolerance: float | None = None,
    trainings: int | None = None,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    **settings: Any,
) -> Surrogate:
    """Train a `Surrogate`: the solution as a function of up to six parameters.

    The networks are trained on the equations alone, at points that are added where the stated
    error is largest. That ends when the scalars and v, or a `System`'s unknowns, state 5e-5
    everywhere, or after so many `trainings`: by default 35 for one parameter, 115 for three and 310
    for six. With a `tolerance`, it raises `NotConverged` unless they meet that. If a part of the
    ranges has no solution, a warning says which.

    Args:
        model: It gives the values of all the other parameters.
        over: The range (low, high) of each parameter.
        tolerance: The largest relative error that may be stated anywhere in the ranges.
        trainings: The most that it may use.
        time_limit: The most seconds of training.
        checkpoint: The file in which the surrogate is kept.
        progress: Whether to report it. By default there is a bar on a terminal.
        callback: A function that is called after each step.
        **settings: The fields of `Settings`, such as `seed` and `quick`.

    Returns:
        The trained `Surrogate`.

    Example:
        >>> over = {"coupon": (0.05, 0.07)}
        >>> surrogate = pinn.surrogate(models.by_name("leland"), over, quick=True)
        >>> round(float(surrogate.at(coupon=0.06)["exit_threshold"]), 3)
        0.532
    """
    require_positive("time_limit", time_limit)
    require_positive("tolerance", tolerance)
    if unknown := settings.keys() - asdict(Settings()).keys():
        raise InputError(f"A surrogate has no option {', '.join(sorted(unknown))}.")
    found = Surrogate(model, over, replace(Settings(), **settings))
    recipe, found.callback = found.recipe, callback
    if trainings is not None:
        require_count("trainings", trainings, 2 * schedule.TESTS, MOST_TRAININGS)
    if checkpoint is not None and checkpoints.is_begun(require_writable(checkpoint)):
        found.resume(checkpoint)
    # The trainings' own errors take up a part of a tolerance.
    recipe.goal = tolerance / 2 if tolerance else recipe.goal
    recipe.trainings = trainings or recipe.trainings
    found.train(time_limit, checkpoint, progress)
    summary = found.summary()
    if tolerance:
        deciding = recipe.deciding(found.weights)
        errors = summary["errors"]
        if weak := ", ".join(
            f"{x} {errors[x]:.2g}" for x in deciding if not errors[x] <= tolerance
        ):
            raise NotConverged(
                f"The surrogate did not converge to the tolerance {tolerance:g}: it states up to "
                f"{weak}. {found.advice() if found.state.stop_reason else 'Allow more time.'}",
                found.dataset(),
            )
    for message in summary["warnings"]:
        warnings.warn(message, MacropinnWarning, stacklevel=2)
    return found
