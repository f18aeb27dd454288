"""The parts from which a declaration is put together, beside plain functions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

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
    """A state that jumps between a few values, from the i-th to the j-th at `rates[i][j]`."""

    values: Sequence[Function]
    rates: Sequence[Sequence[Function]]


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
    """Entry at one place, which gives every state, of `rate` entrants per unit of time."""

    at: Mapping[str, Function]
    rate: Function = 1.0
