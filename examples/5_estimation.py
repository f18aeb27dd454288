# %% [markdown]
# # 5. Estimation by both methods
#
# Given target moments $\hat m$ with covariance $\Sigma$, GMM picks the parameters that minimise
#
# $$(m(\beta) - \hat m)^\top \Sigma^{-1} (m(\beta) - \hat m) .$$
#
# The nested method solves the model again at every $\beta$. A PINN trains $\beta$ together with its
# network, with the moments as further residuals, so it solves the model only once.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

from macropinn import estimate, fd, models

SMALL = "MACROPINN_SMALL" in os.environ
plt.style.use("tableau-colorblind10")
truth = models.BrunnermeierSannikov(a=0.1, sigma=0.03)
exact, rng = fd.scalars(truth), np.random.default_rng(1)
errors = {"mean_productivity": 5e-4, "price_volatility": 4e-4}
targets = {name: {"value": rng.normal(exact[name], se), "se": se} for name, se in errors.items()}

# %%
guess, results = truth.replace(a=0.075, sigma=0.015), {}
for method, options in (
    ("fd", {}),
    ("pinn", {"steps": 60, "width": 8, "points": 100} if SMALL else {}),
):
    try:
        results[method] = estimate.fit(guess, ["a", "sigma"], targets, method=method, **options)
    except models.NotConverged as shortfall:
        print(shortfall)
        results[method] = shortfall.result
    found = estimate.summary(results[method])
    listed = (
        f"{name} = {x:.5f} +- {found['standard_errors'][name]:.5f}"
        for name, x in found["estimates"].items()
    )
    print(f"{method}: {', '.join(listed)} in {found['seconds']:.1f} s")

# %% [markdown]
# Both miss the truth by the same sampling error, which the standard errors describe. The network's
# moments count only if it really solves the model, so they are checked by a classical solve.

# %%
print(results["pinn"][["target", "network_moment", "classical_moment"]].to_dataframe())

count = 4 if SMALL else 20
a_values, sigma_values = np.linspace(0.07, 0.11, count), np.linspace(0.01, 0.045, count)


def objective(a, sigma):
    moments = fd.scalars(truth.replace(a=a, sigma=sigma), rough=True)
    return sum(((moments[name] - t["value"]) / t["se"]) ** 2 for name, t in targets.items())


figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
surface = [[np.log10(objective(a, sigma)) for a in a_values] for sigma in sigma_values]
figure.colorbar(
    ax.contourf(a_values, sigma_values, surface, 12, cmap="Greys", alpha=0.6),
    label="log10 objective",
)
for (method, result), style in zip(results.items(), ("o-", "--"), strict=True):
    ax.plot(*result["trial_path"].to_numpy()[0].T, style, label=method)
ax.plot(truth.a, truth.sigma, "k*", markersize=12, label="truth")
ax.set(xlabel="a", ylabel="sigma")
ax.legend()
plt.show()

# %% [markdown]
# ## Exercise
# Read `results["fd"]["sensitivity"]`: which moment pins down which parameter? Predict how the
# estimate of `sigma` moves if the volatility target rises by one standard error, and check. Then
# free `a` alone, from a model with the wrong `sigma`, and see whether the J test notices.
