"""Many trials: from random starts, or from starts that a Gaussian process proposes."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
from scipy.stats import norm

from ..models import MacropinnError
from ..sweep import cluster
from .problem import Problem, Trial

RANDOM_BEFORE_BAYES = 5
BATCH = 2
"""Starts proposed at once. It is fixed, so that the result does not depend on the workers."""


def propose(
    tried: np.ndarray, misfits: np.ndarray, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Points of the unit cube with the largest expected improvement in log misfit."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import Matern, WhiteKernel

    scores, found = np.log10(misfits.clip(1e-7, 10)), []
    for _ in range(count):
        kernel = Matern(0.3, (0.05, 2), nu=2.5) + WhiteKernel(1e-3, (1e-6, 0.3))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            process = GaussianProcessRegressor(kernel, normalize_y=True).fit(tried, scores)
        candidates = rng.random((2000, tried.shape[1]))
        mean, spread = process.predict(candidates, return_std=True)
        gain = (scores.min() - mean) / spread
        found.append(candidates[np.argmax(spread * (gain * norm.cdf(gain) + norm.pdf(gain)))])
        # Pretending that it did no better than average sends the next proposal elsewhere.
        tried, scores = np.vstack([tried, found[-1]]), np.append(scores, scores.mean())
    return found


def run_trials(
    problem: Problem,
    attempt: Callable[[np.ndarray], Trial],
    given: Sequence[np.ndarray],
    count: int,
    search: str,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    on_trial: Callable[[int, int], None] | None,
) -> list[Trial]:
    """`count` trials, the first from the given starts."""
    (low, high), rng = problem.search_box(), np.random.default_rng(seed)
    drawn = min(count, RANDOM_BEFORE_BAYES) if search == "bayes" else count
    starts = [*given, *rng.uniform(low, high, (max(drawn - len(given), 0), len(low)))]
    trials: dict[int, Trial] = {}
    with ExitStack() as stack:
        alone = scheduler is None and (count == 1 or workers == 1)
        client = None if alone else stack.enter_context(cluster.connect(workers, scheduler, count))
        while len(trials) < count:
            if len(trials) == len(starts):
                misfits = np.array([problem.misfit(trials[k].moments) for k in range(len(starts))])
                shares = propose(
                    (np.array(starts) - low) / (high - low),
                    misfits,
                    min(BATCH, count - len(trials)),
                    rng,
                )
                starts += [low + share * (high - low) for share in shares]
            batch = list(enumerate(starts))[len(trials) :]
            for number, trial in (
                cluster.run(client, attempt, batch)
                if client
                else ((k, attempt(x)) for k, x in batch)
            ):
                if isinstance(trial, MacropinnError):
                    raise trial
                if isinstance(trial, Exception):
                    trial = problem.failed_trial(starts[number], f"Its worker failed: {trial}")
                trials[number] = trial
                if on_trial:
                    on_trial(len(trials), count)
    return [trials[number] for number in range(count)]
