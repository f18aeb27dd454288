"""What to write instead, when a function that was written for one number is given an array."""

import dis
import math
from types import TracebackType

import numpy as np

_FOR_ARRAYS = {
    "max": "np.maximum(a, b)",
    "min": "np.minimum(a, b)",
    "pow": "np.power",
    "int": "np.floor",
    "erf": "scipy.special.erf",
    "erfc": "scipy.special.erfc",
    "gamma": "scipy.special.gamma",
    "lgamma": "scipy.special.gammaln",
}


def _failed_call(trace: TracebackType) -> str:
    """The dotted name of what was being called where the trace ends; empty if nothing was."""
    while trace.tb_next:
        trace = trace.tb_next
    steps = [x for x in dis.get_instructions(trace.tb_frame.f_code) if x.offset <= trace.tb_lasti]
    if "CALL" not in steps[-1].opname:
        return ""
    # The loads of a callee's name start in the source where its call does.
    starts = [x.positions and (x.positions.lineno, x.positions.col_offset) for x in steps]
    return ".".join(
        step.argval
        for step, start in zip(steps, starts, strict=True)
        if start == starts[-1] and step.opname.startswith("LOAD_") and isinstance(step.argval, str)
    )


def advice_on(role: str, error: Exception) -> str | None:
    """A message for a function that failed for taking an array for a number; else None."""
    tests, converts = "truth value of an array" in str(error), "to Python scalars" in str(error)
    if not (tests or converts) or error.__traceback__ is None:
        return None
    callee = _failed_call(error.__traceback__)
    bare, opening = callee.rpartition(".")[2], f"{role} is called on arrays of points"
    if tests and not callee:
        return (
            f"{opening}, so it cannot test a state with `if`, `and`, `or` or a < x < b. "
            "Write np.where(condition, one, other), and join conditions with & and |."
        )
    instead = _FOR_ARRAYS.get(bare) or (hasattr(math, bare) and hasattr(np, bare) and f"np.{bare}")
    remedy = f"Write {instead} in its place." if instead else "Use NumPy's functions on the states."
    return f"{opening}, and {callee or 'something in it'} takes single numbers only. {remedy}"
