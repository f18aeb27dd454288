"""What every model says about itself. Outside the solvers, nothing else is known of one."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from .errors import InputError, require_choice
from .parameters import Parameter, Range
from .quadrature import means, trapezoid_weights

Box = dict[str, tuple[float, float]]

MOST_ON_A_GRID = 3
"""Continuous states. With more, a result holds scattered points, along the dimension POINT."""
POINT = "point"
TIME = "t"
LAG, SHOCK = "lag", "shock"
"""The axes of the responses under aggregate risk."""

LABELS = {
    "v": "value function",
    "g": "stationary density",
    "g_c": "joint distribution function of g, normalised",
    "exits": "whether exit is chosen (1) or not (0)",
    "mass": "integral of g",
    "exit_threshold": "state at which exit begins",
    "entrant_value": "mean of v over entrants",
    "step": "training step",
    "loss": "training loss",
}
"""The names that mean the same in every result."""


@dataclass(frozen=True, kw_only=True)
class Outline:
    """What a model's solutions hold. It is plain data, so a dataset can record it."""

    box: Box
    """Where answers are wanted, and errors are measured."""
    fields: Sequence[str]
    """A function's lone unnamed output is taken for the first."""
    graded: Sequence[str]
    shown: Sequence[str]
    """The fields that figures draw."""
    scalars: Sequence[str]
    """Those that the fields do not imply, and so are read from a foreign file."""
    moments: Sequence[str]
    labels: Mapping[str, str] = field(default_factory=dict)
    density: str = "g"
    optional: Sequence[str] = ()
    """Graded fields that some solutions do not have."""
    reciprocals: Mapping[str, str] = field(default_factory=dict)
    """Positive fields that a foreign file may give, each with our name for its reciprocal."""
    free_ends: Mapping[str, str] = field(default_factory=dict)
    """For a state whose upper end is an unknown, the scalar that holds it."""
    open_starts: Sequence[str] = ()
    """States at whose lower end a field may be infinite, so that the end is left out."""
    regimes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """For each state that jumps between a few values, those values."""
    atoms: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    """For each scalar that reports mass on an end, the state and its lower (0) or upper (1) end."""
    moving: Sequence[str] = ()
    """States whose range is part of the solution. `box` has only a guess at it."""
    vectors: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The states that go under one name."""
    wholes: Mapping[str, Sequence[float | None]] = field(default_factory=dict)
    """The range of each state of which `box` has only a part. None is an infinite end."""
    has_time: bool = False
    """Whether the first state in `box` is TIME."""
    series: Sequence[str] = ()
    """The variables that lie along TIME alone."""
    responses: Sequence[str] = ()
    """The series whose moves are graded and drawn."""

    def but(self, **changes: Any) -> "Outline":
        return replace(self, **changes)

    @property
    def continuous(self) -> list[str]:
        return [state for state in self.states[self.has_time :] if state not in self.regimes]

    @property
    def is_scattered(self) -> bool:
        """Whether there are too many states for a grid."""
        return len(self.continuous) > MOST_ON_A_GRID

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.box)

    @property
    def groups(self) -> dict[str, Sequence[str]]:
        """The states as they were declared: each vector's, and each other state alone."""
        owners = {state: name for name, states in self.vectors.items() for state in states}
        return {owners.get(x, x): self.vectors.get(owners.get(x, ""), [x]) for x in self.box}

    def label(self, name: str) -> str:
        return self.labels.get(name) or LABELS.get(name) or name.replace("_", " ")


class Answer(NamedTuple):
    """A solution by any method: on a tensor grid, or along POINT with the states as fields."""

    axes: Mapping[str, np.ndarray]
    fields: Mapping[str, np.ndarray]
    scalars: Mapping[str, float]
    caveats: Sequence[str] = ()
    missing_density: str | None = None
    spreads: Mapping[str, float] = {}
    """For a moment that may be near zero, the mean distance of its function from it."""
    series: Mapping[str, np.ndarray] = {}
    """Along TIME."""
    steady: Mapping[str, Mapping[str, float]] = {}
    """The series' values in the steady states "before" and "after"."""
    reasons: Mapping[str, str] = {}
    """Why a scalar has no value."""

    def masses(self, density: str = "g") -> np.ndarray:
        """The mass around each node, without any that is negative or unknown."""
        cells = trapezoid_weights(list(self.axes.values()))
        return np.nan_to_num(self.fields[density]).clip(0) * cells


class Published(NamedTuple):
    """What a model's authors report at its default parameters."""

    errors: Mapping[tuple[str, ...], Mapping[str, float]]
    """By the parameters that they estimated, in alphabetical order."""
    files: Mapping[str, tuple[str, ...]]
    """What each file in their folder holds: one matrix, or a column for each name."""
    options: Mapping[str, Any] = {}
    """With these `fd.solve` gives their solution, if that is not the converged one."""


class Model(ABC):
    """What every model offers: its parameters, an outline of its results, and `replace`.

    A model never changes. `replace` returns a checked copy with other parameters.

    Example:
        >>> model = models.by_name("leland").replace(coupon=0.05)
        >>> isinstance(model, models.Model), model.to_dict()["coupon"], model.outline.states
        (True, 0.05, ('x',))
    """

    if TYPE_CHECKING:
        # A class attribute or a field. Pydantic would take a plain annotation for a parameter.
        @property
        def name(self) -> str: ...

    kind: ClassVar[str]
    """Picks the solver from the tables of `fd` and `pinn`."""
    published: ClassVar[Published | None] = None

    @property
    @abstractmethod
    def parameter_table(self) -> Mapping[str, Parameter]:
        """The parameters that may be set, at their present values."""

    @property
    @abstractmethod
    def outline(self) -> Outline: ...

    @abstractmethod
    def replace(self, /, **changes: Any) -> Self:
        """A validated copy with some parameters changed."""

    def to_dict(self) -> dict[str, float]:
        """The numbers that a dataset records."""
        return {name: each.value for name, each in self.parameter_table.items()}

    @property
    def parameters_set(self) -> frozenset[str]:
        """Those given to the constructor or to `replace`. No file overrules them."""
        return frozenset()

    @property
    def target_names(self) -> Sequence[str]:
        """The scalars that an estimate can match."""
        return self.outline.moments

    def refuse_outcomes(self, names: Collection[str]) -> None:
        """Refuse to take for parameters any names whose values the solution decides."""
        return None

    def range_among(self, name: str, free: Collection[str]) -> Range:
        """The range of one parameter while all but the free ones keep their values."""
        require_choice(f"{self.name} parameter", name, self.parameter_table)
        return self.parameter_table[name].range

    def typical_size(self, name: str) -> float:
        """A parameter's order of magnitude, also where its value is zero."""
        parameter = self.parameter_table[name]
        return abs(parameter.value) or min(parameter.high - parameter.low, 1.0)

    def safer_start(self, values: Mapping[str, float]) -> dict[str, float]:
        """Values of some parameters, moved if the equations show that they have no solution."""
        return dict(values)

    def implied_scalars(
        self, answer: Answer, borrowed: Mapping[str, float]
    ) -> tuple[dict[str, float], list[str]]:
        """The moments of a foreign solution, and notes on how they were found.

        `borrowed` has the scalars of the solution that it is compared with.
        """
        return (means(answer.axes, answer.masses()) if "g" in answer.fields else {}), []

    def fingerprint(self) -> dict[str, float]:
        """Its functions' values on a few points, which is all that older files know of them.

        `problem.fingerprint` has the digests that see every edit.
        """
        return {}

    def record(self) -> dict[str, Any]:
        """What a file needs, beside the name and the parameters, to say which model it solves."""
        return {}

    def may_be_called(self, name: str) -> bool:
        """Whether a file of values for the model of that name may be meant for this one."""
        return name == self.name

    def require_solvable(self) -> None:
        """Refuse a model that may be a part of another, but has no solution by itself."""
        return None

    def matches(self, other: "Model") -> bool:
        """Whether both can be one model: the same states, and no parameters at odds."""
        ours, theirs = self.parameter_table.keys(), other.parameter_table.keys()
        return self.outline.box.keys() == other.outline.box.keys() and (
            ours <= theirs or theirs <= ours
        )


def require_model(model: object) -> None:
    """Refuse anything that is not a model."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, such as models.Bank() or models.by_name(NAME); got {model!r}."
        )


def require_grid(model: Model, purpose: str) -> None:
    """Refuse a model with more states than a grid can hold."""
    if model.outline.is_scattered:
        raise InputError(
            f"{purpose} needs a grid, which holds at most {MOST_ON_A_GRID} continuous states; "
            f"{model.name} has {len(model.outline.continuous)}. Solve it by the PINN (--method "
            "pinn), which states its own error. `macropinn audit` and `pinn.audit` estimate the "
            "error of any network, with no reference."
        )


def require_parameters(model: Model, purpose: str) -> None:
    """Refuse a model that has no named parameters."""
    require_model(model)
    if not model.parameter_table:
        raise InputError(
            f"{purpose} needs named parameters, and this model has none. Declare them with "
            "parameters={...}, and let its functions take them by name."
        )


def require_free_names(model: Model, needed: Collection[str], purpose: str) -> None:
    """Refuse a model that uses a name which some larger result needs for itself."""
    outline = model.outline
    own = [*outline.states, *outline.fields, *model.target_names, *model.parameter_table]
    if taken := [name for name in own if name in needed]:
        raise InputError(f"{purpose} needs the name '{taken[0]}'. Rename it in the model.")
