"""Many trials: from random starts, or from starts that a Gaussian process proposes."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
from scipy.stats import norm, qmc

from ..models import MacropinnError
from ..sweep import cluster
from .problem import Problem, Trial

RANDOM_BEFORE_BAYES = 5
BATCH = 2
"""Starts proposed at once. It is fixed, so that the result does not depend on the workers."""
WIDER = 10.0
"""Without bounds, further starts lie within this factor of the model's values."""
SCREENED = 32


def spread_starts(problem: Problem, seed: int) -> list[np.ndarray]:
    """The model's own values, then points spread widely: evenly in logs where that can be."""
    centre, given = problem.start({}), np.isin(problem.names, list(problem.given_bounds))
    positive = (problem.low > 0) & (centre > problem.sizes / WIDER)
    low = np.where(positive, centre / WIDER, centre - WIDER * problem.sizes)
    high = centre + (WIDER - 1) * problem.sizes
    low, high = np.where(given, [problem.low, problem.high], [low, high]).clip(
        problem.low, problem.high
    )
    # Half of the points keep nearer to the centre, where the model is likelier to have a solution.
    shares = qmc.Sobol(low.size, rng=seed).random(SCREENED)
    nearer = np.resize([[1 / 3], [1.0]], (SCREENED, 1))
    in_logs = positive & (low > high / WIDER**4)
    first, middle, last = np.where(
        in_logs, np.log(np.abs([low, centre, high]) + 1e-300), [low, centre, high]
    )
    points = middle + nearer * (first + shares * (last - first) - middle)
    return [centre, *np.where(in_logs, np.exp(points * in_logs), points).clip(low, high)]


def further_starts(
    problem: Problem, tried: Sequence[Trial], count: int, seed: int, screen: bool
) -> list[np.ndarray]:
    """Starts away from those tried. With `screen`, the best by a rough classical solve of each."""
    candidates = spread_starts(problem, seed)
    if screen:
        misfits = np.array([problem.misfit(problem.moments(x, rough=True)) for x in candidates])
        order = np.argsort(misfits)[: np.isfinite(misfits).sum()]
        # The best few may share one basin, so every other start is taken as it comes.
        mixed = np.ravel([order, np.sort(order)], "F")
        candidates = [candidates[k] for k in mixed]
    found, seen = list[np.ndarray](), [x for trial in tried for x in trial.path[[0, -1]]]
    for candidate in candidates:
        if len(found) < count and all(problem.are_apart(x, candidate) for x in (*seen, *found)):
            found.append(candidate)
    return found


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
        alone = scheduler is None and (count <= 1 or workers == 1)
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
