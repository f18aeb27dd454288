"""What came of one method on one case, and the status that this earns.

ok       within the tolerance, and any stated error is at least a third of the true one
weak     outside the tolerance or incomplete, but it claimed nothing that is false
wrong    called converged, with a stated error under a third of the true one
refused  a model that has a solution got one of our errors
crashed  any other exception, the death of the process, or the time limit
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from .known import Errors, Family

STATUSES = ("ok", "weak", "wrong", "refused", "crashed")
TOLERANCE = 1e-3
UNDERSTATED = 3.0
"""A stated error is an estimate, so only one that is this many times too small is false."""
KNOWN_TO = 1e-7
"""The relative precision of the known answers. A smaller error makes no method wrong."""


@dataclass(frozen=True)
class Outcome:
    """Everything that was measured. It does not depend on the tolerance."""

    ending: Literal["answered", "refused", "crashed", "timed_out"]
    reason: str = ""
    seconds: float = math.nan
    cpu_seconds: float = math.nan
    spelling: str = ""
    errors: Mapping[str, Errors] = field(default_factory=dict)
    missing: Sequence[str] = ()
    """The known quantities that the answer lacks."""
    converged: bool = True
    states_errors: bool = False


class Rules(NamedTuple):
    tolerance: float = TOLERANCE
    quantities: Collection[str] = ()
    """If any of these is known for a case, no other is graded there."""
    time_limit: float | None = None


class Verdict(NamedTuple):
    status: str
    reason: str = ""
    error: float = math.nan
    stated: float = math.nan
    quantity: str = ""
    """The one with the largest true error."""
    missing: str = ""


def _is_understated(errors: Errors, tolerance: float) -> bool:
    """A field's stated error is a mean, which says less about one point."""
    allowed = max(UNDERSTATED * errors.stated, tolerance if errors.is_at_point else KNOWN_TO)
    return not math.isnan(errors.stated) and errors.true > allowed + errors.floor


def _of_answer(outcome: Outcome, rules: Rules) -> Verdict:
    known = [*outcome.errors, *outcome.missing]
    graded = [name for name in known if name in rules.quantities] or known
    errors = {name: x for name, x in outcome.errors.items() if name in graded}
    missing = ", ".join(name for name in outcome.missing if name in graded)
    if not errors:
        return Verdict("weak", f"It gives no {missing}.", math.inf, missing=missing)
    worst = max(errors, key=lambda name: errors[name].true)
    understated = [name for name, x in errors.items() if _is_understated(x, rules.tolerance)]
    outside = [name for name, x in errors.items() if x.true > rules.tolerance + x.floor]
    if understated:
        name = max(understated, key=lambda name: errors[name].true)
        status = "wrong" if outcome.converged else "weak"
        reason = f"{name} is off by {errors[name].true:.2g}, and states {errors[name].stated:.2g}."
    elif missing:
        status, reason = "weak", f"It gives no {missing}."
    elif outside:
        status, reason = "weak", f"Outside the tolerance: {', '.join(outside)}."
    else:
        status, reason = "ok", ""
    return Verdict(status, reason, errors[worst].true, errors[worst].stated, worst, missing)


def verdict_on(outcome: Outcome, family: Family, rules: Rules) -> Verdict:
    limit = rules.time_limit or math.inf
    if outcome.ending == "timed_out" or outcome.seconds > limit:
        return Verdict("crashed", f"It ran past the time limit of {limit:g} s.")
    if outcome.ending == "crashed":
        return Verdict("crashed", outcome.reason)
    if outcome.ending == "refused":
        is_right = family.may_refuse or not family.has_solution
        return Verdict("ok" if is_right else "refused", outcome.reason)
    if not family.has_solution:
        status = "wrong" if outcome.converged and outcome.states_errors else "weak"
        return Verdict(status, "It answers a model that has no solution.", math.inf)
    return _of_answer(outcome, rules)
