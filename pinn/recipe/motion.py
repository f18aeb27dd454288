"""The coefficients of a process at some points."""

from typing import Any, NamedTuple

import numpy as np


class Motion(NamedTuple):
    """Under a policy, the gain is payoff + drift v_x + diffusion v_xx + switches v - rate v.

    The arrays have the shape of the points, and then an axis for the regimes.
    """

    payoff: np.ndarray
    drift: np.ndarray
    diffusion: np.ndarray
    """Half the variance."""
    rate: np.ndarray
    """Of discount and death."""
    switches: np.ndarray
    """The generator of the regimes, from row to column."""

    def gain(self, v: np.ndarray) -> np.ndarray:
        """From v and its two derivatives."""
        moves = self.drift * v[1] + self.diffusion * v[2]
        return self.payoff + moves + (self.switches @ v[0][..., None])[..., 0] - self.rate * v[0]

    def at(self, *index: Any) -> "Motion":
        return Motion(*(x[index] for x in self))
