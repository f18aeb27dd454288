"""The parts from which a declaration is put together, beside plain functions."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

from .functions import Function


@dataclass(frozen=True)
class Value:
    """An end at which the process stops and v is given."""

    value: Function


@dataclass(frozen=True)
class Slope:
    """An end at which the process reflects and the derivative of v in that state is given.

    The slope may use v.
    """

    slope: Function


End: TypeAlias = str | Value | Slope


@dataclass(frozen=True)
class Control:
    """A choice between `low` and `high`, which may depend on the states.

    `rule` is its first-order condition, in terms of derivatives such as v_a. Without one, the
    maximum is found numerically.
    """

    low: Function | None = None
    high: Function | None = None
    rule: Function | None = None


@dataclass(frozen=True)
class Regimes:
    """A state that jumps between a few values, from the i-th to the j-th at `rates[i][j]`.

    One that only moves by the model's `jumps` needs no rates.
    """

    values: Sequence[Function]
    rates: Sequence[Sequence[Function]] | None = None


@dataclass(frozen=True)
class Vector:
    """`size` states under one name, each with this range and a shock of its own.

    Functions get them as one array, with the states along its last axis. Each can also be named
    alone: those of y are y_1, y_2 and so on.
    """

    size: int
    ends: tuple[Function, Function]


@dataclass(frozen=True)
class Component:
    """One state of a `Vector`."""

    vector: str
    ends: tuple[Function, Function]


@dataclass(frozen=True)
class Point:
    """Entry at one place, of `rate` entrants per unit of time.

    The place gives every continuous state. Entrants draw any other from its stationary law.
    """

    at: Mapping[str, Function]
    rate: Function = 1.0


@dataclass(frozen=True)
class Jump:
    """At a `rate`, each state in `to` takes a new value, and the agent pays `cost`.

    The rate may read states and controls. `draws` are random numbers, each with a frozen law of
    `scipy.stats`, or a function of the parameters that returns one. Having seen them, the agent
    makes the choices in `choose`, and may turn the jump down if it is `optional`. `to` and `cost`
    may read the states, the draws and the choices.
    """

    rate: Function
    to: Mapping[str, Function] = field(default_factory=dict)
    _: KW_ONLY
    draws: Mapping[str, Any] = field(default_factory=dict)
    choose: Mapping[str, Control] = field(default_factory=dict)
    cost: Function = 0.0
    optional: bool = False


@dataclass(frozen=True)
class Impulse:
    """A jump that the agent may make at any time. Its parts are those of a `Jump`."""

    to: Mapping[str, Function] = field(default_factory=dict)
    _: KW_ONLY
    draws: Mapping[str, Any] = field(default_factory=dict)
    choose: Mapping[str, Control] = field(default_factory=dict)
    cost: Function = 0.0


@dataclass(frozen=True)
class Push:
    """The agent may move the states along a `direction`, at any speed, at a `cost` for each unit.

    Both may read the states. A negative cost is a payment, such as a dividend.
    """

    direction: Mapping[str, Function]
    cost: Function = 0.0


@dataclass(frozen=True)
class Gini:
    """E|X - X'| / (2 E[X]), for two draws of a state, a control or a definition.

    It needs a positive mean. With negative values, it may exceed one.
    """

    variable: str


@dataclass(frozen=True)
class Quantile:
    """The least value at or below which lies this `share` of the mass."""

    variable: str
    share: float


@dataclass(frozen=True)
class TopShare:
    """The part of a variable's total that is held by the `share` of agents who have the most."""

    variable: str
    share: float


@dataclass(frozen=True)
class MPC:
    """The marginal propensity to consume `over` some time (Achdou et al., 2022).

    It is the mean under g of the derivative, in the state `wealth`, of the expected integral of
    `variable` over that time. An agent who has died or left adds nothing more to the integral.
    """

    variable: str
    wealth: str
    over: float


Statistic: TypeAlias = Gini | Quantile | TopShare | MPC
