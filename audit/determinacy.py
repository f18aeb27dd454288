"""Whether a transition has one answer, which no candidate can show by its own residuals."""

from contextlib import suppress

from ..fd.marching import determinacy
from ..fd.marching.plans import plan_of
from ..fd.marching.setting import Setting
from ..models import InputError, SolveError
from ..problem import Problem


def require_determinacy(problem: Problem) -> None:
    """It refuses an economy with many bounded paths, or none. It gives nothing else away."""
    turns = None
    if problem.objective and not problem.objective.terminal:
        # What is wrong with a steady state is for the candidate's own solver to say.
        with suppress(InputError, SolveError):
            turns = determinacy.winding_number(
                Setting(problem, None), plan_of(problem, None, None).cells
            )
    determinacy.refuse(problem, turns)
