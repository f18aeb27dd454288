"""Taking the viscosity away by stages, where policy iteration does not settle without it at once.

Without viscosity the rows are not monotone, so policy iteration converges only from nearby. Where
both states are steered and may need it, the attempt can spread it from patch to patch. All patches
then get an equal share of it instead, which is lowered by continuation (Allgower and Georg, 1990).
"""

import numpy as np

from .hjb import Hjb
from .networks import LAST_STAGE, Patchwork

SPREAD = 0.05
"""The attempt has failed if this share of the patches has come to need the whole viscosity."""
OF_A_STAGE, DIVERGED = 1e-4, 3e-3
"""Policy iteration ends a stage at the first change of v, and has failed at the second."""
FIRST_POLICIES, MOST_POLICIES = 2, 10
"""Of a stage. The first move v as far as the stage calls for, so they tell nothing."""
UNSETTLED = -1
"""The stage of networks that have not been trained on their patches."""


def _with(value: Patchwork, **changes: object) -> Patchwork:
    return value._replace(thinning=value.thinning._replace(**changes))  # type: ignore[arg-type]


def _attempt(start: Patchwork, settled: int, stage: int, last: int) -> Patchwork:
    """Of a stage, from networks that have `settled` at another."""
    found = _with(start, stage=stage, last=last, start=_with(start, stage=settled, start=None))
    progress = start.progress._replace(steps=0, change=np.inf)
    return found._replace(sheds_viscosity=True, progress=progress)


def after_the_first(value: Patchwork) -> Patchwork:
    """From the policies with the whole viscosity, none is tried at once."""
    return _attempt(value, 0, LAST_STAGE, LAST_STAGE)


def anew(value: Patchwork) -> Patchwork:
    """On other patches, or at other prices: from the stage that was reached, and maybe further."""
    return _with(value, last=LAST_STAGE, start=_with(value, stage=UNSETTLED, start=None))


def is_under_way(value: Patchwork) -> bool:
    return value.thinning.stage < value.thinning.last


def next_stage(value: Patchwork) -> Patchwork:
    stage, last, *_ = value.thinning
    return _attempt(value, stage, stage + 1, last)


def has_failed(hjb: Hjb, value: Patchwork) -> bool:
    thinning, (steps, change, *_) = value.thinning, value.progress
    if not (thinning.stage and thinning.start):
        return False
    if not thinning.is_gradual:
        both_need_it = all(hjb.agents.is_steered) and all(hjb.agents.may_oscillate)
        return both_need_it and bool(value.viscous.mean() > SPREAD)
    return steps > FIRST_POLICIES and change > (DIVERGED if steps < MOST_POLICIES else OF_A_STAGE)


def after_a_failure(value: Patchwork) -> Patchwork:
    """From the networks that had last settled: by a shorter step, or else by none."""
    stage, last, *_ = value.thinning
    settled, start = (
        value.thinning.start.thinning.stage,
        _with(value.thinning.start, is_gradual=True),
    )
    if settled < stage - 1:
        return _attempt(start, settled, settled + 1, last)
    return _with(_attempt(start, settled, settled, settled), start=None)


def best(value: Patchwork) -> Patchwork:
    """These networks, unless coarser ones came further. Viscosity costs more than patches gain."""
    coarser = value.thinning.coarser
    found = coarser if coarser and coarser.thinning.stage > value.thinning.stage else value
    return _with(found, coarser=None, start=None)


def after_a_round(value: Patchwork) -> Patchwork:
    return _with(value, coarser=None if value.viscous.any() else best(value), start=None)
