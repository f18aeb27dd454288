"""One method on one case: solving it against the clock, and grading what comes back."""

import random
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import fd
from ..models import MacropinnError
from . import grading, reading, truth
from .cases import Case, draw
from .outcomes import Outcome


class Task(NamedTuple):
    family: str
    seed: int
    is_respelled: bool = False


def describe(error: BaseException) -> str:
    """With the place at which it was raised, as no traceback comes back from a worker."""
    frames = traceback.extract_tb(error.__traceback__)[-1:]
    place = "".join(f" ({Path(x.filename).name}, line {x.lineno})" for x in frames)
    return f"{type(error).__name__}{place}: {error}"


def _seed_global_generators(seed: int) -> None:
    """So that a method's result does not depend on the cases that its process ran before."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)


def graded(solution: Any, case: Case) -> Outcome:
    """For a result that `reading.read` has read."""
    errors = grading.errors_of(solution, case.known)
    return Outcome(
        "answered",
        errors={name: x for name, x in errors.items() if x is not grading.MISSING},
        missing=[name for name, x in errors.items() if x is grading.MISSING],
        converged=bool(solution.attrs.get("converged", 1)),
        states_errors=grading.states_errors(solution),
    )


def _solved(
    method: Callable[[Any], Any], case: Case, limited: Callable[[], AbstractContextManager[Any]]
) -> Outcome:
    model, solution = case.model, None
    try:
        box = truth.box_of(case.known)
    except MacropinnError as error:
        return Outcome("crashed", f"The suite's own finer solve failed, not the method. {error}")
    # Compiling is no part of any method's time.
    with suppress(MacropinnError):
        fd.load_kernels(model)
    _seed_global_generators(case.seed)
    with limited():
        wall, cpu = time.perf_counter(), time.process_time()
        try:
            result = method(model)
        except MacropinnError as error:
            outcome = Outcome("refused", str(error))
        except (Exception, SystemExit) as error:
            outcome = Outcome("crashed", describe(error))
        else:
            outcome = Outcome("answered")
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        if outcome.ending == "answered":
            try:
                solution = reading.read(result, model, box)
            except Exception as error:
                outcome = Outcome("crashed", f"Its result cannot be read. {error}")
    if solution is not None:
        outcome = graded(solution, case)
    return replace(outcome, seconds=wall, cpu_seconds=cpu)


def attempt(
    method: Callable[[Any], Any], task: Task, limited: Callable[[str], AbstractContextManager[Any]]
) -> Outcome:
    """`limited(spelling)` surrounds the method's own work, to which a time limit applies."""
    case = draw(task.family, task.seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            case = case.respelled() if task.is_respelled else case
            _ = case.model
        except MacropinnError as error:
            outcome = Outcome("refused", f"The declaration was refused. {error}", 0.0, 0.0)
        else:
            outcome = _solved(method, case, lambda: limited(case.spelling or ""))
    return replace(outcome, spelling=case.spelling or "")
