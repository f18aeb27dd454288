"""The training loop. Its whole state is one object, so a resumed run is the same run."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from .network import Weights
from .optimisers import OPTIMISERS, Memory
from .residuals import nothing
from .stages import Stage

MAX_FAILED_STEPS = 4
MAX_HISTORY = 4000
INITIAL, _PREPARE, POINTS, CHECK, ADOPT, CORRECT = range(6)

AfterStep: TypeAlias = Callable[[str, float], str | None]
"""Is told what is being trained, and the share that is done. It may give a reason to pause."""


@dataclass
class State:
    """Where a run stands, between two steps."""

    weights: Any
    stage: int = 0
    step: int = 0
    """Within the stage."""
    total_steps: int = 0
    seconds: float = 0.0
    failures: int = 0
    memory: Memory = field(default_factory=dict)
    sampled_with: Weights = field(default_factory=dict)
    """The weights when the current points were drawn."""
    best: Weights = field(default_factory=dict)
    """The weights with the lowest loss in this stage."""
    best_loss: float = math.inf
    history: dict[str, list[float]] = field(default_factory=dict)
    history_stride: int = 1
    stop_reason: str = ""
    turn: int = 0
    """How often the schedule has been taken up again."""
    stated_before: float = math.inf
    """The largest stated error when it last was."""


def stream(seed: int, *purpose: int) -> np.random.Generator:
    """Random numbers that depend on the seed and the place in the run alone."""
    return np.random.default_rng([seed, *purpose])


def train(
    stages: Sequence[Stage],
    optimizer: str,
    seed: int,
    learned: Callable[[Weights], dict[str, float]],
    state: State,
    after_step: AfterStep,
) -> str:
    """Step until the stages end or `after_step` names a reason to pause; return the reason."""
    optimiser, residuals = OPTIMISERS[optimizer], None
    steps = [x.steps * (not x.spare) for x in stages]
    while not state.stop_reason:
        began, stage = time.perf_counter(), stages[state.stage]
        if state.step == 0:
            needed = stage.needed(state.weights)
            if needed and stage.prepare:
                state.weights = stage.prepare(state.weights, stream(seed, _PREPARE, state.stage))
            if not (needed and any(state.weights[name].numel() for name in stage.trainable)):
                state.stage += 1
                state.seconds += time.perf_counter() - began
                state.stop_reason = "step_budget" if state.stage == len(stages) else ""
                continue
        draw, age = divmod(state.step, stage.resample) if stage.resample else (0, state.step)
        if age == 0:
            if stage.refresh and state.total_steps:
                # Losses from before the change are those of another problem.
                state.weights, state.best_loss = stage.refresh(state.weights), math.inf
            state.sampled_with, residuals = state.weights, None
        if residuals is None:
            residuals = stage.problem(state.sampled_with, stream(seed, POINTS, state.stage, draw))
        weights, loss = None, 0.0
        # Points that are drawn with poor weights may leave nothing to train on.
        if residuals is not nothing:
            weights, loss = optimiser(residuals, state.weights, stage, state.step, state.memory)
        state.failures = 0 if weights else state.failures + 1
        if loss < state.best_loss:
            exact = optimizer == "lm" and weights
            state.best, state.best_loss = weights if weights and exact else state.weights, loss
        state.weights = weights or state.weights
        state.step += 1
        state.total_steps += 1
        state.seconds += time.perf_counter() - began
        log(state, {"loss": loss} | learned(state.weights))
        stuck = state.failures >= (MAX_FAILED_STEPS + stage.resample if stage.resample else 1)
        if stuck or state.step >= stage.steps or loss < stage.good_enough:
            if stage.finish:
                state.weights = stage.finish(state.weights)
            if state.stage + 1 == len(stages):
                state.stop_reason = "stalled" if stuck else "step_budget"
                if stuck and not math.isfinite(loss):
                    state.stop_reason = "non_finite"
            elif stages[state.stage + 1].enough(state.weights):
                state.stop_reason = "step_budget"
            state.stage, state.step, state.failures = state.stage + 1, 0, 0
            state.memory, state.best, state.best_loss = {}, {}, math.inf
        done = sum(steps[: state.stage]) + state.step * (not stage.spare)
        if (pause := after_step(stage.name, done / sum(steps))) and not state.stop_reason:
            return pause
    return state.stop_reason


def log(state: State, values: dict[str, float]) -> None:
    """Add to the history, which thins itself so that a long run keeps a short one."""
    if state.total_steps % state.history_stride:
        return
    for name, value in (values | {"step": state.total_steps, "seconds": state.seconds}).items():
        state.history.setdefault(name, []).append(value)
    if len(state.history["step"]) >= MAX_HISTORY:
        state.history = {name: series[1::2] for name, series in state.history.items()}
        state.history_stride *= 2
