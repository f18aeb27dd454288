"""Workers get wage offers, off the job and on it, and may turn them down.

Source: McCall (1970), with search on the job as in Burdett (1978)

`job` is one for those who work, at the wage w. The unemployed keep their last wage as a state, and
it means nothing. The reservation wage is the w at which v is the same with a job and without.
"""

import numpy as np
from scipy import stats

from macropinn import models
from macropinn.models import Parameter

model = models.Diffusion(
    parameters={
        "lam_u": Parameter(1.0, low=0, about="rate of offers off the job"),
        "lam_e": Parameter(0.3, low=0, closed_low=True, about="rate of offers on the job"),
        "sep": Parameter(0.1, low=0, about="rate at which jobs end"),
        "b": Parameter(0.4, about="income off the job"),
        "rho": Parameter(0.05, low=0, about="discount rate"),
        "w_min": Parameter(0.5, about="lowest offer"),
        "w_max": Parameter(1.5, about="highest offer"),
    },
    states={
        "w": (lambda w_min: w_min, lambda w_max: w_max),
        "job": models.Regimes([0, 1], rates=[[0, 0], [lambda sep: sep, 0]]),
    },
    payoff=lambda w, job, b: np.where(job == 1, w, b),
    discount=lambda rho: rho,
    jumps={
        "offer": models.Jump(
            rate=lambda job, lam_u, lam_e: np.where(job == 1, lam_e, lam_u),
            draws={"wage": lambda w_min, w_max: stats.uniform(w_min, w_max - w_min)},
            to={"w": lambda wage: wage, "job": 1},
            optional=True,
        )
    },
    moments={
        "unemployment": lambda job: 1 - job,
        "income": lambda w, job, b: np.where(job == 1, w, b),
    },
)
