"""Where along a state a density is worth training."""

import numpy as np


def hull(
    x: np.ndarray, masses: np.ndarray, lengths: np.ndarray, flows: np.ndarray | None = None
) -> np.ndarray:
    """How much each point in order matters to the distribution and its mean; in logs, as `masses`.

    A barrier matters as much as the lesser of the peaks on its two sides, and a point through
    which mass flows as much as any.
    """
    shares = np.exp(masses - masses.max())
    distances = np.abs(x - np.average(x, weights=shares))
    levels = masses + np.log1p(distances / (np.average(distances, weights=shares) + lengths.min()))
    if flows is not None:
        levels[flows] = levels.max()
    return np.minimum(np.maximum.accumulate(levels), np.maximum.accumulate(levels[::-1])[::-1])
