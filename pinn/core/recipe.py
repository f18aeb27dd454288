"""What the trainer needs to know about a problem: networks, a schedule of stages, and checks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ...data import datasets
from ...numerics.roots import Root
from . import trainer
from .jets import Jet
from .network import Weights
from .settings import STEPS_PER_LM_STEP, Settings, Size
from .stages import Problem, Stage
from .unknowns import Unknowns

CHUNK = 16_384
FAILED = 0.1
"""A result has not converged with a larger stated error; nor with a larger residual, if that is
scaled to the relative error that it could cause."""

Correct: TypeAlias = Callable[[Weights, Sequence[str], Problem], Weights]
"""Adds the change of the named weights that a problem calls for, when it is linearised."""


def as_means(averages: Mapping[str, float]) -> dict[str, float]:
    """A model's fingerprint, under the names that checkpoints give it."""
    return {f"mean {role}": x for role, x in averages.items()}


class Passing(NamedTuple):
    """A point on the way of an estimate, at which the networks are trained and no market clears."""

    is_rough: bool
    prices: np.ndarray | None = None
    """As a position in the cube of their ranges. At the start they are sought, roughly."""


class BaseRecipe(ABC):
    """One way of training networks for one model. Its `weights` are all that training changes."""

    tolerances: dict[str, float]
    """A run has converged when each of these residuals, on fresh points, is this small."""
    form: str = "box"
    """Tells a checkpoint which of a model's recipes gives its weights their meaning."""
    trains_unknowns: ClassVar[bool] = True
    """Whether free parameters are among its weights. Otherwise a `JointRun` moves them."""
    passing: Passing | None = None
    states_errors: ClassVar[bool] = True
    least_error: ClassVar[float] = 1e-12
    """What rounding, or differences of the model's functions, may leave in a relative error."""
    goal_for_errors: ClassVar[float] = np.inf
    """The schedule is taken up again while a stated error is above this, and still falls."""
    reads_between_dates: ClassVar[bool] = False
    """Whether it measures the error of a straight line there. Otherwise a path's bends tell it."""
    turn: int = 0
    """How often the schedule has been taken up again, to meet a tolerance."""

    def __init__(self, model: Any, settings: Settings, unknowns: Unknowns) -> None:
        self.model, self.settings, self.unknowns = model, settings, unknowns
        self.size = settings.resolve(self.default_size())
        self.effort = STEPS_PER_LM_STEP[self.size.optimizer]

    @abstractmethod
    def default_size(self) -> Size: ...

    @abstractmethod
    def start(self) -> Any:
        """The first weights."""

    @abstractmethod
    def train(self, state: trainer.State, after_step: trainer.AfterStep) -> str:
        """Step until the schedule ends or `after_step` calls for a pause; return the reason."""

    def stored(self, weights: Any) -> Any:
        """As nested dicts and lists of numbers, text and tensors."""
        return weights

    @abstractmethod
    def restored(self, stored: Any) -> Any:
        """The inverse. It raises an error of Python's own if they cannot be this recipe's."""

    def adopted(self, weights: Any, rng: np.random.Generator) -> Any:
        """A start from the final weights of a run at nearby parameters, if they can serve."""
        return None

    @property
    def noise(self) -> float:
        """About the relative error that a whole training leaves."""
        return 1e-5

    def standing(self, weights: Any) -> tuple[Mapping[str, float], np.ndarray, np.ndarray]:
        """The scalars, if there is a solution; the prices' position; and their conditions."""
        rng = trainer.stream(self.settings.seed, trainer.CHECK)
        is_solved = not self.unmet(weights, self.check(weights, rng))
        scalars = datasets.scalars_of(self.dataset(weights)) if is_solved else {}
        return scalars, np.zeros(0), np.zeros(0)

    def near_root(self, weights: Any, root: Root) -> Any:
        """The start from which markets are cleared, where prices are already near this root."""
        return weights

    def aim(self, goal: float) -> float:
        """A goal for the residuals, which each further turn lowers."""
        return goal / 10**self.turn

    def reopened(self, weights: Any, rng: np.random.Generator) -> Any:
        """The final weights, as the start of a further turn."""
        return weights

    def atoms(self, weights: Any) -> dict[str, np.ndarray]:
        """Along a lone state, the mass that sits on each end, in each regime."""
        return {}

    def joints(self, weights: Any) -> dict[str, list[float]]:
        """Along each state that has any, the places where the solution may not be smooth."""
        return {}

    def add_other_errors(self, weights: Any, dataset: xr.Dataset) -> None:
        """Add to the stated errors any that no correction can see."""
        return None

    def advice(self, weights: Any) -> str:
        """For a run that ended without converging: where it failed, and what to try."""
        return "Try more steps or another seed. The classical solver shows if it has a solution."

    def in_form(self, form: str) -> "BaseRecipe":
        """The recipe for the same run that a checkpoint of another form belongs to."""
        return self

    def fingerprint(self) -> dict[str, float]:
        """What tells this model from another with the same parameters."""
        return {}

    @abstractmethod
    def learned(self, weights: Any) -> dict[str, float]:
        """The learned scalars, for the history."""

    def exempt(self, weights: Any) -> set[str]:
        """The tolerances that have nothing to measure, as `kfe` has where there is no density."""
        return set()

    def unmet(self, weights: Any, residuals: Mapping[str, float]) -> dict[str, float]:
        """The tolerances that these residuals miss. One that should be there and is not, misses."""
        absent = self.tolerances.keys() - residuals.keys() - self.exempt(weights)
        limits = {name: self.tolerances[name] for name in (*residuals, *sorted(absent))}
        return {name: x for name, x in limits.items() if not residuals.get(name, np.nan) <= x}

    @abstractmethod
    def check(self, weights: Any, rng: np.random.Generator) -> dict[str, float]:
        """Residuals on fresh points, and gaps in the other conditions."""

    @abstractmethod
    def box(self, weights: Any) -> dict[str, tuple[float, float]]:
        """The range of each state."""

    @abstractmethod
    def fields(self, weights: Any, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        """The solution and its derivatives at any points."""

    @abstractmethod
    def dataset(self, weights: Any) -> xr.Dataset: ...


class Recipe(BaseRecipe):
    """One whose schedule is a list of stages, and whose weights are tensors by name."""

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
    def initial(self, rng: np.random.Generator) -> dict[str, Any]:
        """The starting weights, as NumPy arrays and floats."""

    @abstractmethod
    def stages(self) -> Sequence[Stage]: ...

    def corrected(self, weights: Weights, correct: Correct) -> Weights | None:
        """The weights with a correction for each equation in turn, if there can be one."""
        return None

    def sharper_scalars(self, weights: Weights, dataset: xr.Dataset) -> dict[str, float]:
        """Those of the dataset's scalars that can be had without the error of its grid."""
        return {}

    def fits(self, weights: Weights, initial: Weights) -> bool:
        """Whether stored weights can be this recipe's."""
        return all(weights[name].shape == x.shape for name, x in initial.items())

    def start(self) -> Weights:
        return self.tensors(self.initial(trainer.stream(self.settings.seed, trainer.INITIAL)))

    def train(self, state: trainer.State, after_step: trainer.AfterStep) -> str:
        seed = self.settings.seed + (state.turn << 64)
        return trainer.train(
            self.stages(), self.size.optimizer, seed, self.learned, state, after_step
        )

    def restored(self, stored: Any) -> Weights:
        if not self.fits(stored, self.start()):
            raise ValueError
        return stored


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
