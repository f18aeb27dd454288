"""The cap on the leverage of the banks in `bank` is lowered for good.

Source: Fan et al. (2025)

The paper has the two steady states, and names the path between them as its next step. At time zero
banks are spread as under the old cap. The loan rate r_l and the flow of entrants m clear the loan
market and balance entry at every date.
"""

from macropinn import models
from macropinn.models import Parameter

model = models.Transition(
    models.Bank(phi=9.0),
    start=models.Bank(),
    parameters={"T": Parameter(300.0, low=0, about="horizon")},
    horizon=lambda T: T,
)
