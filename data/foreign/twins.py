"""A variable that may be the one meant, beside the one that has the name: q_pred beside q."""

import re
from collections.abc import Callable

import numpy as np

from ..text import spelling, spelt_out

PREDICTED = re.compile(r"pred|pinn|^nn|nn$|neural|network|learn|approx")
TRUE = re.compile(r"tru(e|th)|exact|^ref|analytic|bench|actual|classic|shoot|target|^fdm?$|^gt$")
_PERHAPS_PREDICTED = re.compile(r"hat|tilde|net|model|est(im\w+)?|fit(ted)?|ours|m?[dm]l")
_DERIVED = re.compile(r"err|resid|diff|loss|prime|std|lower|upper|^(min|max|old|prev|init|exit)$")
_BARE = re.compile(r"[uy]?(pred(icted|ictions?)?|pinn|nn)")
NEAR = 0.25


def addition(variable: str, name: str) -> str:
    """What the variable's name adds to this one; empty if it is not built on it."""
    whole, own = (re.sub(r"[\W_]", "", spelling(x)) for x in (variable, name))
    if whole.startswith(own) or whole.endswith(own):
        added = whole.removeprefix(own) if whole.startswith(own) else whole.removesuffix(own)
        # Neither vol nor avg is built on v or g.
        stands_apart = re.search(rf"(?i)(^|[\W_]){re.escape(name)}($|[\W_])", spelt_out(variable))
        is_marked = PREDICTED.search(added) or TRUE.search(added)
        is_built = stands_apart or is_marked or _PERHAPS_PREDICTED.fullmatch(added)
        return added if is_built and not _DERIVED.search(added) else ""
    return whole if _BARE.fullmatch(whole) else ""


def is_twin(
    added: str,
    values: np.ndarray,
    load: Callable[[], np.ndarray],
    in_table: bool,
    as_reference: bool,
) -> bool:
    """A workspace is full of iterates such as V_old, so there only a telling name counts."""
    meant, other = (TRUE, PREDICTED) if as_reference else (PREDICTED, TRUE)
    is_sure = bool(meant.search(added))
    may_be = not as_reference and (in_table or _PERHAPS_PREDICTED.fullmatch(added))
    if not is_sure and (not added or other.search(added) or not may_be):
        return False
    twin = load()
    if twin.size != values.size or np.allclose(twin.ravel(), values.ravel(), 1e-9, 0, True):
        return False
    with np.errstate(all="ignore"):
        distance = np.nanmedian(np.abs(twin.ravel() - values.ravel()))
    return is_sure or bool(distance < NEAR * np.nanmedian(np.abs(values)))
