"""Where paths can go, as a graph of points."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order


def reached(moves: scipy.sparse.csr_array, starts: np.ndarray) -> np.ndarray:
    """Whether each point can be reached from any of those that are marked."""
    joined = scipy.sparse.vstack([moves, scipy.sparse.csr_array(starts[None] * 1.0)], "csr")
    joined.resize((starts.size + 1,) * 2)
    found = np.zeros(starts.size + 1, bool)
    found[breadth_first_order(joined, starts.size, return_predecessors=False)] = True
    return found[:-1]
