"""The productivity of firms in `aiyagari` switches between booms and recessions.

Source: Krusell and Smith (1998)

All households see the aggregate state Z. Prices then depend on the whole distribution of wealth,
which so becomes a state of each household's problem. The history starts in a recession.
"""

from macropinn import models
from macropinn.models import Parameter

SWITCHES = [8, 20, 24, 45, 60, 63, 85]

model = models.Fluctuations(
    models.by_name("aiyagari"),
    parameters={
        "swing": Parameter(0.03, low=0, high=1, about="gap of productivity from its mean"),
        "switching": Parameter(0.1, low=0, about="rate of leaving each aggregate state"),
    },
    states={
        "Z": models.Regimes(
            [lambda swing: 1 - swing, lambda swing: 1 + swing],
            rates=[[0, lambda switching: switching], [lambda switching: switching, 0]],
        )
    },
    paths={"A": lambda Z, A: A * Z},
    horizon=100.0,
    history={"Z": lambda t, swing: 1 - swing * (-1.0) ** sum(t >= date for date in SWITCHES)},
)
