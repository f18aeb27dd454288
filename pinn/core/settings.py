"""The options of a training run."""

from dataclasses import dataclass
from typing import NamedTuple

from ...models.errors import require_choice, require_count, require_seed

LIMITS = {"depth": (1, 16), "width": (2, 512), "points": (16, 2**20), "steps": (1, 10**8)}
STEPS_PER_LM_STEP = {"lm": 1, "lbfgs": 2, "adam": 20}
"""Cheaper optimisers get more steps by default."""


class Size(NamedTuple):
    depth: int
    width: int
    points: int
    steps: int
    optimizer: str = "lm"


@dataclass(frozen=True)
class Settings:
    """Everything but the model that decides a run's result. None takes the recipe's own value.

    Args:
        seed: Of every random choice.
        recipe: "default", or for `bank` and `bs` also "paper".
        quick: Whether to use the short schedule.
        depth: The number of hidden layers.
        width: The units in each.
        points: The number of training points.
        steps: The most steps of the optimiser.
        optimizer: "lm" for Levenberg-Marquardt, "lbfgs" or "adam".
        device: A torch device that has float64.

    Example:
        >>> run = pinn.Run(models.by_name("leland"), pinn.Settings(seed=3, width=12))
        >>> run.recipe.size.width
        12
    """

    seed: int = 0
    recipe: str = "default"
    quick: bool = False
    depth: int | None = None
    width: int | None = None
    points: int | None = None
    steps: int | None = None
    optimizer: str | None = None
    device: str = "cpu"

    def __post_init__(self) -> None:
        require_seed(self.seed)
        require_choice("recipe", self.recipe, ("default", "paper"))
        if self.optimizer is not None:
            require_choice("optimizer", self.optimizer, STEPS_PER_LM_STEP)
        for name, (low, high) in LIMITS.items():
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), low, high)

    def resolve(self, default: Size) -> Size:
        """The recipe's size with the user's choices in place."""
        factor = (
            STEPS_PER_LM_STEP[self.optimizer or default.optimizer]
            / STEPS_PER_LM_STEP[default.optimizer]
        )
        chosen = {name: getattr(self, name) for name in Size._fields}
        default = default._replace(steps=round(default.steps * factor))
        return default._replace(**{name: x for name, x in chosen.items() if x is not None})
