"""The parts from which a declaration is put together, beside plain functions."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

from .functions import Function


@dataclass(frozen=True)
class Value:
    """An end at which the process stops and v is given.

    Args:
        value: A number, or a function of the states and the parameters.

    Example:
        >>> ends = {"x": (models.Value(0.0), models.Value(1.0))}
        >>> game = models.Diffusion(
        ...     states={"x": (0, 1)}, volatility={"x": 0.2}, payoff=0, discount=0, boundaries=ends
        ... )
        >>> round(float(fd.solve(game)["v"].interp(x=0.3)), 6)  # The chance of reaching one first.
        0.3
    """

    value: Function


@dataclass(frozen=True)
class Slope:
    """An end at which the process reflects and the derivative of v in that state is given.

    The slope may use v.

    Args:
        slope: A number, or a function of the states, the parameters and v.

    Example:
        >>> walls = {"x": (models.Slope(1.0), models.Slope(1.0))}
        >>> model = models.Diffusion(
        ...     states={"x": (0, 1)},
        ...     volatility={"x": 0.2},
        ...     payoff=lambda x: 0.1 * x,
        ...     discount=0.1,
        ...     boundaries=walls,
        ... )
        >>> round(float(fd.solve(model)["v"].interp(x=0.5)), 6)  # v = x
        0.5
    """

    slope: Function


End: TypeAlias = str | Value | Slope


@dataclass(frozen=True)
class Control:
    """A choice between `low` and `high`, which may depend on the states.

    `rule` is its first-order condition, in terms of derivatives such as v_a. Without one, the
    maximum is found numerically.

    Args:
        low: The lower bound, if there is one.
        high: The upper bound, if there is one.
        rule: The best choice, as a function of the derivatives of v.

    Example:
        >>> consumption = models.Control(low=0, rule=lambda v_a, gamma: v_a ** (-1 / gamma))
        >>> consumption.rule(v_a=4.0, gamma=2.0)
        0.5
    """

    low: Function | None = None
    high: Function | None = None
    rule: Function | None = None


@dataclass(frozen=True)
class Regimes:
    """A state that jumps between a few values, from the i-th to the j-th at `rates[i][j]`.

    One that only moves by the model's `jumps` needs no rates.

    Args:
        values: The values that the state can take.
        rates: The matrix of rates, from the row's value to the column's.

    Example:
        >>> income = models.Regimes([1.0, 2.0], rates=[[0, 0.3], [0.1, 0]])
        >>> model = models.Diffusion(states={"z": income}, payoff=lambda z: z, discount=0.05)
        >>> fd.solve(model)["g"].values.round(4)
        array([0.25, 0.75])
    """

    values: Sequence[Function]
    rates: Sequence[Sequence[Function]] | None = None


@dataclass(frozen=True)
class Vector:
    """`size` states under one name, each with this range and a shock of its own.

    Functions get them as one array, with the states along its last axis. Each can also be named
    alone: those of y are y_1, y_2 and so on.

    Args:
        size: The number of states.
        ends: The range (low, high) of each.

    Example:
        >>> model = models.Diffusion(
        ...     states={"y": models.Vector(3, (0, 1))},
        ...     volatility={"y": 0.2},
        ...     payoff=lambda y: y.sum(axis=-1),
        ...     discount=0.1,
        ... )
        >>> model.outline.states
        ('y_1', 'y_2', 'y_3')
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

    Args:
        at: The value of each state at which entrants start.
        rate: The number of entrants in a unit of time.

    Example:
        >>> firms = models.by_name("leland").copy_with(entry=models.Point({"x": 1.5}, rate=0.1))
        >>> "g" in fd.solve(firms)
        True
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

    Args:
        rate: How often it comes, in a unit of time.
        to: The new value of each state that changes.
        draws: The law of each random number that is drawn.
        choose: A `Control` for each choice that is made.
        cost: What the agent pays each time.
        optional: Whether the agent may turn it down.

    Example:
        >>> crash = models.Jump(rate=0.1, to={"x": lambda x: 0.7 * x})
        >>> firms = models.by_name("leland").copy_with(jumps={"crash": crash})
        >>> round(float(fd.solve(firms)["crash_rate"]), 4)
        0.1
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
    """A jump that the agent may make at any time. Its parts are those of a `Jump`.

    Args:
        to: The new value of each state that changes.
        draws: The law of each random number that is drawn.
        choose: A `Control` for each choice that is made.
        cost: What the agent pays each time.

    Example:
        >>> reprice = models.Impulse(to={"x": 0.0}, cost=0.05)
        >>> firms = models.by_name("menu_cost").copy_with(jumps={"reprice": reprice})
        >>> float(fd.solve(firms)["reprice_rate"]) > 0
        True
    """

    to: Mapping[str, Function] = field(default_factory=dict)
    _: KW_ONLY
    draws: Mapping[str, Any] = field(default_factory=dict)
    choose: Mapping[str, Control] = field(default_factory=dict)
    cost: Function = 0.0


@dataclass(frozen=True)
class Push:
    """The agent may move the states along a `direction`, at any speed, at a `cost` for each unit.

    Both may read the states. A negative cost is a payment, such as a dividend.

    Args:
        direction: How far each state moves for one unit of the push.
        cost: What the agent pays for each unit.

    Example:
        >>> pay = models.Push({"x": -1}, cost=-1)
        >>> insurer = models.by_name("dividends").copy_with(jumps={"pay": pay})
        >>> float(fd.solve(insurer)["pay_threshold"]) > 1
        True
    """

    direction: Mapping[str, Function]
    cost: Function = 0.0


@dataclass(frozen=True)
class Gini:
    """E|X - X'| / (2 E[X]), for two draws of a state, a control or a definition.

    It needs a positive mean. With negative values, it may exceed one.

    Args:
        variable: The name of a state, a control or a definition.

    Example:
        >>> households = models.by_name("huggett").agents.replace(r=0.03, a_min=0.0)
        >>> solution = fd.solve(households.copy_with(moments={"gini": models.Gini("a")}))
        >>> 0 < float(solution["gini"]) < 1
        True
    """

    variable: str


@dataclass(frozen=True)
class Quantile:
    """The least value at or below which lies this `share` of the mass.

    Args:
        variable: The name of a state, a control or a definition.
        share: Between zero and one. The median has 0.5.

    Example:
        >>> households = models.by_name("huggett").agents.replace(r=0.03, a_min=0.0)
        >>> solution = fd.solve(households.copy_with(moments={"median": models.Quantile("a", 0.5)}))
        >>> float(solution["median"]) < float(solution["mean_a"])
        True
    """

    variable: str
    share: float


@dataclass(frozen=True)
class TopShare:
    """The part of a variable's total that is held by the `share` of agents who have the most.

    Args:
        variable: The name of a state, a control or a definition.
        share: Between zero and one. The top tenth has 0.1.

    Example:
        >>> households = models.by_name("huggett").agents.replace(r=0.03, a_min=0.0)
        >>> solution = fd.solve(households.copy_with(moments={"top": models.TopShare("a", 0.1)}))
        >>> float(solution["top"]) > 0.1
        True
    """

    variable: str
    share: float


@dataclass(frozen=True)
class MPC:
    """The marginal propensity to consume `over` some time (Achdou et al., 2022).

    It is the mean under g of the derivative, in the state `wealth`, of the expected integral of
    `variable` over that time. An agent who has died or left adds nothing more to the integral.

    Args:
        variable: The control or definition that is consumption.
        wealth: The state in which its response is taken.
        over: The length of time, such as 0.25 for a quarter.

    Example:
        >>> households = models.by_name("huggett").agents.replace(r=0.03, a_min=0.0)
        >>> moments = {"mpc": models.MPC("c", "a", over=0.25)}
        >>> solution = fd.solve(households.copy_with(moments=moments))
        >>> 0 < float(solution["mpc"]) < 1
        True
    """

    variable: str
    wealth: str
    over: float


Statistic: TypeAlias = Gini | Quantile | TopShare | MPC
