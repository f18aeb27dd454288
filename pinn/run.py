"""A training run: its networks, how it is stored, and what it has found."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, TypeAlias

import numpy as np
import torch
import xarray as xr

from ..data import datasets
from ..data.files import PathLike
from ..models import InputError, Model, catalog
from ..problem import fingerprint, lowering
from . import choosing, legacy, stating
from .choosing import recipe_for
from .core import checkpoint, environment, trainer
from .core.recipe import BaseRecipe, to_numpy
from .core.settings import Settings
from .core.unknowns import Unknowns
from .modules.api import module_of

CHECKPOINT_INTERVAL = 10.0
WEAK = 1e-2
"""A stated error above this is worth a warning."""

Callback: TypeAlias = Callable[[dict[str, Any]], Any]


def _stored_model(stored: dict[str, Any], path: PathLike) -> Model:
    name, record = stored.get("name", stored["model"]), stored.get("record", {})
    if not record and name not in catalog.names():
        raise InputError(f"{path} is for a Diffusion, whose functions are not stored: pass model=.")
    return catalog.solvable(catalog.described(name, (), stored["parameters"], record), str(path))


class Run:
    """Networks for one model, and the state of their training.

    `pinn.solve` makes and trains one. Use a run yourself to train in parts, or to read the networks
    at any points.

    Args:
        model: The model, with the parameters at which it is to be solved.
        settings: The seed, the recipe and the sizes.
        unknowns: Any parameters that are trained against target moments.

    Example:
        >>> run = pinn.Run(models.by_name("contract"))
        >>> _ = run.train(time_limit=60)
        >>> round(float(run.evaluate(w=0.0)["b"]), 6), run.dataset().attrs["converged"]
        (25.0, 1)
    """

    def __init__(
        self, model: Model, settings: Settings | None = None, unknowns: Unknowns | None = None
    ) -> None:
        settings = settings or Settings()
        lowering.forget()
        with environment.torch_state(1):
            self.recipe = recipe_for(model, settings)(model, settings, unknowns or Unknowns())
            self.state = trainer.State(self.recipe.start())
        self.stop_reason = "not_started"
        self.callback: Callback | None = None
        """It is told of each step, and stops the training if it returns True."""

    @property
    def weights(self) -> Any:
        """The final weights, or the best so far of a run that was cut short."""
        return self.state.best or self.state.weights

    @staticmethod
    def _identity(recipe: BaseRecipe) -> dict[str, Any]:
        settings = {
            name: np.array(x).item()
            for name, x in asdict(recipe.settings).items()
            if name != "device"
        }
        return {
            "model": recipe.model.kind,
            "parameters": recipe.model.to_dict() | recipe.fingerprint(),
            "settings": settings,
            "unknowns": asdict(recipe.unknowns)
            | {"bounds": {k: list(x) for k, x in recipe.unknowns.bounds.items()}},
        }

    def save(self, path: PathLike) -> None:
        model = self.recipe.model
        about = {
            "name": model.name,
            "record": fingerprint.record_of(model),
            "form": self.recipe.form,
        }
        state = vars(self.state) | {"weights": self.recipe.stored(self.state.weights)}
        checkpoint.write(path, self._identity(self.recipe) | about | {"state": state})

    def start_from(self, other: "Run") -> bool:
        """Take the weights of a finished run at nearby parameters as the start, if they serve."""
        with environment.torch_state(1), np.errstate(all="ignore"):
            weights = other.recipe.form == self.recipe.form and self.recipe.adopted(
                other.weights, trainer.stream(self.recipe.settings.seed, trainer.ADOPT)
            )
        if weights:
            self.state = trainer.State(weights)
        return bool(weights)

    def _hand_over(self) -> None:
        """From a retired recipe to the present one, which starts anew. The history goes on."""
        old, state = self.recipe, self.state
        new = Run(old.model, old.settings, old.unknowns)
        self.recipe, self.state = new.recipe, new.state
        self.state.total_steps, self.state.seconds = state.total_steps, state.seconds
        self.state.history, self.state.history_stride = state.history, state.history_stride

    def reopen(self) -> None:
        """Take a finished schedule up again, with lower goals."""
        if isinstance(self.recipe, legacy.Retired):
            return self._hand_over()
        state, seed = self.state, self.recipe.settings.seed
        with environment.torch_state(1), np.errstate(all="ignore"):
            state.weights = self.recipe.reopened(self.weights, trainer.stream(seed, trainer.ADOPT))
        self.recipe.turn = state.turn = state.turn + 1
        state.stage, state.step, state.stop_reason = 0, 0, ""

    def resume(self, path: PathLike) -> None:
        """Take over the state in a checkpoint of this same run."""
        self.take_over(checkpoint.read(path, self.recipe.settings.device), path)

    def take_over(self, stored: dict[str, Any], path: PathLike) -> None:
        recipe, form = self.recipe, stored.get("form", BaseRecipe.form)
        if ("over" in stored) != ("over" in self._identity(recipe)):
            holds = "a surrogate" if "over" in stored else "one solution, and no surrogate"
            raise InputError(
                f"The checkpoint {path} holds {holds}. Open it with pinn.load, or use another path."
            )
        if form != recipe.form and stored.get("model") == recipe.model.kind:
            with environment.torch_state(1):
                recipe = choosing.of_form(form, recipe)
        for part, ours in self._identity(recipe).items():
            if (theirs := stored.get(part)) != ours:
                if isinstance(theirs, dict):
                    part = next(k for k in ours | theirs if ours.get(k) != theirs.get(k))
                    ours, theirs = ours.get(part), theirs.get(part)
                raise InputError(
                    f"The checkpoint {path} belongs to another run: its {part} is {theirs}, not "
                    f"{ours}. Give the same options, or another path."
                )
        digests = stored.get("record", {}).get(fingerprint.KEY, {})
        if edited := fingerprint.edits(fingerprint.digests_of(self.recipe.model), digests):
            raise InputError(
                f"The checkpoint {path} belongs to another run, of another model: they differ in "
                f"{', '.join(edited)}. Give the model that it was made with, or another path."
            )
        try:
            state = trainer.State(**stored["state"])
            with environment.torch_state(1), np.errstate(all="ignore"):
                state.weights = recipe.restored(state.weights)
        except (KeyError, TypeError, AttributeError, ValueError):
            raise InputError(
                f"The checkpoint {path} is damaged: its weights do not fit its settings."
            ) from None
        self.recipe, self.state, recipe.turn = recipe, state, state.turn
        self.stop_reason = state.stop_reason or "interrupted"

    @classmethod
    def _for_stored(cls, model: Model, settings: Settings, stored: dict[str, Any]) -> "Run":
        return cls(model, settings, Unknowns(**stored["unknowns"]))

    @classmethod
    def load(
        cls,
        path: PathLike,
        model: Model | None = None,
        device: str = "cpu",
        as_stored: bool = False,
    ) -> "Run":
        """The run in a checkpoint, as `pinn.load` gives it."""
        environment.require_device(device)
        return cls.of_contents(checkpoint.read(path, device), path, model, device, as_stored)

    @classmethod
    def of_contents(
        cls,
        stored: dict[str, Any],
        path: PathLike,
        model: Model | None,
        device: str,
        as_stored: bool,
    ) -> "Run":
        try:
            settings = replace(Settings(**stored["settings"]), device=device)
            if model and as_stored:
                own = model.parameter_table.keys() & stored["parameters"]
                model = model.replace(**{name: stored["parameters"][name] for name in own})
            run = cls._for_stored(model or _stored_model(stored, path), settings, stored)
        except (KeyError, TypeError) as error:
            raise InputError(f"The checkpoint {path} is damaged: it lacks its settings.") from error
        run.take_over(stored, path)
        return run

    def train(
        self,
        time_limit: float | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> str:
        """Train until the schedule or `time_limit` more seconds end, and return the reason."""
        if isinstance(self.recipe, legacy.Retired) and not self.state.stop_reason:
            self._hand_over()
        state, began = self.state, time.perf_counter()
        saved = began
        # Only the large batches of Adam's recipes gain from torch's own threads.
        threads = None if self.recipe.size.optimizer == "adam" else 1
        with (
            environment.torch_state(threads),
            environment.deferred_interrupt() as pressed,
            environment.progress_bar(progress) as report,
        ):

            def after_step(name: str, share: float) -> str | None:
                nonlocal saved
                now = time.perf_counter()
                latest = "  ".join(
                    f"{k} {x[-1]:.6g}"
                    for k, x in state.history.items()
                    if k not in ("step", "seconds")
                )
                report(share, now - began, f"{name}: {latest}")
                if checkpoint and now - saved > CHECKPOINT_INTERVAL:
                    self.save(checkpoint)
                    saved = now
                if pressed.is_set():
                    return "interrupted"
                if self.callback:
                    seen: dict[str, Any] = {k: x[-1] for k, x in state.history.items()}
                    seen |= {"step": state.total_steps, "seconds": state.seconds, "stage": name}
                    if isinstance(answer := self.callback(seen), bool | np.bool_) and answer:
                        return "callback"
                return "time_limit" if now - began >= (time_limit or math.inf) else None

            self.stop_reason = self._steps(after_step)
            if checkpoint:
                self.save(checkpoint)
        if pressed.is_set():
            raise KeyboardInterrupt
        return self.stop_reason

    def _steps(self, after_step: trainer.AfterStep) -> str:
        return self.recipe.train(self.state, after_step)

    def residuals(self) -> dict[str, float]:
        """Residuals on points that training never saw, and the gaps in the other conditions."""
        with environment.torch_state(1), np.errstate(all="ignore"):
            return self.recipe.check(
                self.weights, trainer.stream(self.recipe.settings.seed, trainer.CHECK)
            )

    def _require_inside(self, name: str, x: np.ndarray, low: float, high: float) -> None:
        outside = ~((low - 1e-12 * abs(low) <= x) & (x <= high + 1e-12 * abs(high)))
        if outside.any():
            raise InputError(
                f"{name} = {x[outside][0]:g} is outside the trained range [{low:g}, {high:.10g}]."
            )

    def evaluate(self, **points: Any) -> dict[str, np.ndarray]:
        """The fields and their derivatives at points in the domain: `evaluate(e=..., z=...)`.

        A vector is given under its own name, with its states along the last axis.
        """
        box, vectors = self.recipe.box(self.weights), self.recipe.model.outline.vectors
        for name in vectors.keys() & points.keys():
            if np.shape(given := points.pop(name))[-1:] != (size := len(vectors[name]),):
                raise InputError(f"{name} needs a last axis of length {size}, one for each state.")
            points |= dict(zip(vectors[name], np.moveaxis(given, -1, 0), strict=True))
        if points.keys() != box.keys():
            names = self.recipe.model.outline.groups
            raise InputError(f"Give the states by name: {', '.join(f'{x}=...' for x in names)}.")
        try:
            arrays = np.broadcast_arrays(*(np.asarray(points[name], float) for name in box))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The states must be numbers, in shapes that broadcast: {error}"
            ) from None
        for (name, (low, high)), x in zip(box.items(), arrays, strict=True):
            self._require_inside(name, x, low, high)
        with environment.torch_state(1), np.errstate(all="ignore"):
            fields = self.recipe.fields(self.weights, [x.ravel() for x in arrays])
        return {name: to_numpy(x).reshape(arrays[0].shape) for name, x in fields.items()}

    def module(self) -> torch.nn.Module:
        """The trained networks, as a plain torch module in float64.

        It maps a tensor (points, states) to (points, fields). The columns are v and any g, or a
        `System`'s unknown functions. Its attributes `states` and `fields` name them, and `scalars`
        has the prices and the unknown numbers. It can be differentiated twice, and after
        `torch.export` it runs without macropinn.

        >>> run = pinn.Run(models.by_name("contract"))
        >>> _ = run.train()
        >>> run.module()(torch.tensor([[0.0], [10.0]])).shape
        torch.Size([2, 1])
        """
        with environment.torch_state(1), np.errstate(all="ignore"):
            return module_of(self.recipe, self.weights)

    def unmet(self, residuals: dict[str, float]) -> dict[str, float]:
        """The tolerances that these residuals miss."""
        with environment.torch_state(1), np.errstate(all="ignore"):
            return self.recipe.unmet(self.weights, residuals)

    def advice(self) -> str:
        """If it has not converged: where it failed, and what to try."""
        with environment.torch_state(1), np.errstate(all="ignore"):
            return self.recipe.advice(self.weights)

    def dataset(self, errors: bool = True) -> xr.Dataset:
        """The solution so far, with its estimated errors unless you leave them out.

        It has converged if the schedule ended, the residuals pass, and no stated error fails it.
        """
        began, recipe, residuals = time.perf_counter(), self.recipe, self.residuals()
        with environment.torch_state(1), np.errstate(all="ignore"):
            dataset = recipe.dataset(self.weights)
            if errors:
                stating.state_errors(recipe, self.weights, dataset)
        history = {name: np.array(series) for name, series in self.state.history.items()}
        dataset.coords["step"] = (
            "step",
            history.pop("step", np.zeros(0)).astype(int),
            {"long_name": "training step"},
        )
        for name, series in history.items():
            label = {"long_name": f"{recipe.model.outline.label(name)} during training"}
            dataset[name if name == "loss" else f"{name}{datasets.HISTORY}"] = (
                "step",
                series,
                label,
            )
        converged = bool(self.state.stop_reason) and not self.unmet(residuals)
        converged = converged and not stating.too_far_off(recipe, dataset)
        return datasets.record(
            dataset,
            method="pinn",
            seed=recipe.settings.seed,
            settings=asdict(recipe.settings) | recipe.size._asdict(),
            converged=converged,
            stop_reason="converged" if converged else self.stop_reason,
            residuals=residuals,
            tolerances=recipe.tolerances,
            seconds=self.state.seconds + time.perf_counter() - began,
        )
