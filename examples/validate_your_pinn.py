"""Grade a solution made elsewhere. Here it is a crude guess at the price of capital."""

import numpy as np
import torch

from macropinn import compare, fd, models

economy = models.BrunnermeierSannikov(sigma=0.05)
reference = fd.solve(economy)


class MyNetwork(torch.nn.Module):
    """Stands in for yours: a matrix of points in, a column for each field out."""

    def forward(self, eta):
        share = (eta / 0.47).clamp(max=1)
        return torch.cat([0.5 + 0.9 * share**0.15, share * (2 - share)], dim=1)


# In Python, hand over the module, or any function of the states.
graded = compare.errors(MyNetwork(), reference, columns=["q", "theta_hat"])
print(graded)
compare.report(graded, "my_report.html")

# From any other language, save a table, and grade it on the command line:
#   macropinn compare my_solution.csv --model bs --set sigma=0.05 --max-error q=0.01
eta = torch.linspace(0, 0.47, 500)[:, None]
table = torch.cat([eta, MyNetwork()(eta)], dim=1).numpy()
np.savetxt("my_solution.csv", table, delimiter=",", header="eta,q,theta_hat", comments="")
