"""What the trainer needs to know about a problem: networks, a schedule of stages, and checks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from .jets import Jet
from .network import Weights
from .residuals import Residuals
from .settings import STEPS_PER_LM_STEP, Settings, Size
from .unknowns import Unknowns

CHUNK = 16_384
BENDS = 4
"""For `Stage.bends`. More cost as much time as they save."""

Problem: TypeAlias = Callable[[Weights, np.random.Generator], Residuals]
"""Draws the points. It sees the weights at the time, and may hold anything from them fixed."""
Correct: TypeAlias = Callable[[Weights, Sequence[str], Problem], Weights]
"""Adds the change of the named weights that a problem calls for, when it is linearised."""


def as_means(averages: Mapping[str, float]) -> dict[str, float]:
    """A model's fingerprint, under the names that checkpoints give it."""
    return {f"mean {role}": x for role, x in averages.items()}


def inverse_time_decay(initial: float, half_life: float) -> Callable[[int], float]:
    return lambda step: initial / (1 + step / half_life)


class Stage(NamedTuple):
    """A run of steps on one least-squares problem."""

    name: str
    trainable: Sequence[str]
    steps: int
    problem: Problem
    resample: int = 0
    """Steps between new points; 0 keeps the first."""
    damping: float = 1.0
    """Levenberg-Marquardt's first damping, over the loss."""
    damping_floor: float = 0.0
    """Its least damping, over the loss. On new points, this averages out their noise."""
    bends: int = 0
    """How often it may bend a step again. With any, the damping follows the step's gain."""
    learning_rate: Callable[[int], float] = inverse_time_decay(2e-3, 1000)
    good_enough: float = 0.0
    """A loss at which the stage ends early."""
    prepare: Callable[[Weights, np.random.Generator], Weights] | None = None
    """Changes the weights before the first step."""
    refresh: Callable[[Weights], Weights] | None = None
    """Changes them whenever new points are due, without resetting the optimiser."""
    finish: Callable[[Weights], Weights] | None = None
    """Changes the weights after the last."""
    needed: Callable[[Weights], bool] = lambda weights: True
    """Whether to run it, given the weights when its turn comes."""
    spare: bool = False
    """Seldom needed, so the progress bar does not count on it."""
    enough: Callable[[Weights], bool] = lambda weights: False
    """Whether the run may end in place of this stage and all after it."""


class Recipe(ABC):
    """One way of training networks for one model."""

    tolerances: dict[str, float]
    """A run has converged when each of these residuals, on fresh points, is this small."""
    form: str = "box"
    """Tells a checkpoint which of a model's recipes gives its weights their meaning."""
    trains_unknowns: ClassVar[bool] = True
    """Whether free parameters train with the networks, and not in a search around them."""
    states_errors: ClassVar[bool] = True
    least_error: ClassVar[float] = 1e-12
    """What rounding, or differences of the model's functions, may leave in a relative error."""
    finds_prices: ClassVar[bool] = False
    """Whether the equation for v is itself only as good as some prices that training has found."""
    turn: int = 0
    """How often the schedule has been taken up again, to meet a tolerance."""

    def __init__(self, model: Any, settings: Settings, unknowns: Unknowns) -> None:
        self.model, self.settings, self.unknowns = model, settings, unknowns
        self.size = settings.resolve(self.default_size())
        self.effort = STEPS_PER_LM_STEP[self.size.optimizer]

    def estimated(self, weights: Weights) -> Any:
        """The model with the unknown parameters at their present values."""
        return self.model.replace(**self.unknowns.floats(weights)) if self.unknowns else self.model

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.settings.device)

    def tensors(self, arrays: Mapping[str, Any]) -> Weights:
        return {name: self.tensor(x) for name, x in arrays.items()}

    def states(self, points: Sequence[np.ndarray], order: int = 1, curved: int = 0) -> list[Jet]:
        return Jet.states([self.tensor(x) for x in points], order, curved)

    def steps(self, share: float) -> int:
        """A share of the budget of steps."""
        return max(1, round(share * self.size.steps))

    @abstractmethod
    def default_size(self) -> Size: ...

    @abstractmethod
    def initial(self, rng: np.random.Generator) -> dict[str, Any]:
        """The starting weights, as NumPy arrays and floats."""

    @abstractmethod
    def stages(self) -> Sequence[Stage]: ...

    def adopted(self, weights: Weights, rng: np.random.Generator) -> Weights | None:
        """A start from the final weights of a run at nearby parameters, if they can serve."""
        return None

    def aim(self, goal: float) -> float:
        """A goal for the residuals, which each further turn lowers."""
        return goal / 10**self.turn

    def reopened(self, weights: Weights, rng: np.random.Generator) -> Weights:
        """The final weights, as the start of a further turn."""
        return weights

    def corrected(self, weights: Weights, correct: Correct) -> Weights | None:
        """The weights with a correction for each equation in turn, if there can be one."""
        return None

    def sharper_scalars(self, weights: Weights, dataset: xr.Dataset) -> dict[str, float]:
        """Those of the dataset's scalars that can be had without the error of its grid."""
        return {}

    def atoms(self, weights: Weights) -> dict[str, np.ndarray]:
        """Along a lone state, the mass that sits on each end, in each regime."""
        return {}

    def add_other_errors(self, weights: Weights, dataset: xr.Dataset) -> None:
        """Add to the stated errors any that no correction can see."""
        return None

    def in_form(self, form: str) -> "Recipe":
        """The recipe for the same run that a checkpoint of another form belongs to."""
        return self

    def fits(self, weights: Weights, initial: Weights) -> bool:
        """Whether stored weights can be this recipe's."""
        return all(weights[name].shape == x.shape for name, x in initial.items())

    def fingerprint(self) -> dict[str, float]:
        """What tells this model from another with the same parameters."""
        return {}

    @abstractmethod
    def learned(self, weights: Weights) -> dict[str, float]:
        """The learned scalars, for the history."""

    def exempt(self, weights: Weights) -> set[str]:
        """The tolerances that have nothing to measure, as `kfe` has where there is no density."""
        return set()

    def unmet(self, weights: Weights, residuals: Mapping[str, float]) -> dict[str, float]:
        """The tolerances that these residuals miss. One that should be there and is not, misses."""
        absent = self.tolerances.keys() - residuals.keys() - self.exempt(weights)
        limits = {name: self.tolerances[name] for name in (*residuals, *sorted(absent))}
        return {name: x for name, x in limits.items() if not residuals.get(name, np.nan) <= x}

    @abstractmethod
    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """Residuals on fresh points, and gaps in the other conditions."""

    @abstractmethod
    def box(self, weights: Weights) -> dict[str, tuple[float, float]]:
        """The range of each state."""

    @abstractmethod
    def fields(self, weights: Weights, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        """The solution and its derivatives at any points."""

    @abstractmethod
    def dataset(self, weights: Weights) -> xr.Dataset: ...


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def root_mean_square(residual: Tensor) -> float:
    return float(residual.square().mean().sqrt()) if len(residual) else 0.0


def with_derivatives(name: str, jet: Jet, states: Sequence[str]) -> dict[str, Tensor]:
    """{"v": ..., "v_e": ..., "v_ee": ...} from a jet."""
    fields = {name: jet.value} | {f"{name}_{x}": d for x, d in zip(states, jet.first, strict=False)}
    return fields | {
        f"{name}_{x}{x}": d for x, d in zip(states[::-1], jet.second.flip(0), strict=False)
    }


def in_chunks(
    compute: Callable[[Sequence[np.ndarray]], dict[str, Tensor]], points: Sequence[np.ndarray]
) -> dict[str, Tensor]:
    """Fields at many points, in bounded memory."""
    starts = range(0, max(points[0].size, 1), CHUNK)
    parts = [compute([x[start : start + CHUNK] for x in points]) for start in starts]
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def thin_out(
    errors: np.ndarray, factor: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Keep about one point in `factor`, more where errors are large; and each one's chance."""
    errors = np.nan_to_num(errors, posinf=0) + 1e-300
    typical = np.minimum(errors, np.quantile(errors, 0.99)).mean()
    chance = (
        np.minimum((errors / typical + 0.5) / (1.5 * factor), 1)
        if factor > 1
        else np.ones_like(errors)
    )
    chance[np.argmax(chance)] = 1
    total = np.cumsum(chance) + rng.random()
    return np.floor(total) > np.floor(total - chance), chance


def lattice(count: int, rng: np.random.Generator, dimensions: int = 2) -> list[np.ndarray]:
    """Evenly spread points in the unit interval or square, randomly shifted."""
    index = np.arange(count)
    golden = (np.sqrt(5) - 1) / 2
    return [(index + rng.random()) / max(count, 1), (index * golden + rng.random()) % 1][
        :dimensions
    ]
