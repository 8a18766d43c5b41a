# %% [markdown]
# # Honest intervals
#
# A search draws a border where the data happen to differ most. Intervals from those same data are
# then too sure of themselves. By how much, and what does the cure cost? **The data are simulated**,
# since coverage can be counted only where the truth is known.

# %%
from itertools import product

import matplotlib.pyplot as plt
import pandas as pd

import spfuse as sf


def draw(jump, seed):
    """A 15 by 15 grid, whose mean is `jump` in a disc and 0 outside, with noise of variance 1."""
    sim = sf.simulate.circular_clusters(size=15, radius=0.3, effects=(jump, 0), seed=seed)
    model = sf.fuse("y ~ local(1)", sim.data, site="site", graph=sim.graph, coords=("sx", "sy"))
    return model, sim.truth["Intercept"]


# %% [markdown]
# ## One data set, two fits
#
# [Thinning](../docs/thinning.md) splits each response into two independent, noisier copies. One
# chooses the regions, and the other gives the estimates.

# %%
model, truth = draw(jump=2.5, seed=0)
plain, thinned = model.fit(), model.fit(inference="thinning")

maps = {
    "Truth": truth,
    "Plain": plain.local_params["Intercept"],
    "Thinned": thinned.local_params["Intercept"],
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
for ax, (name, means) in zip(axes, maps.items(), strict=True):
    grid = means.to_numpy().reshape(15, 15)
    image = ax.imshow(grid, origin="lower", cmap="YlGnBu", vmin=-0.5, vmax=3)
    ax.set(title=name, xticks=[], yticks=[])
figure.colorbar(image, ax=axes, shrink=0.8, label="mean")
plt.show()

# %% [markdown]
# A region that was found is seldom exactly the disc. So what should its interval cover? The fair
# target is the mean of the truth over that region.


# %%
def intervals(fit, truth):
    table = fit.conf_int().set_axis(["lower", "upper"], axis=1)
    table["target"] = truth.groupby(fit.regions["Intercept"]).mean().to_numpy()
    table["covers"] = table["target"].between(table["lower"], table["upper"])
    return table


print(pd.concat({"plain": intervals(plain, truth), "thinned": intervals(thinned, truth)}).round(2))

# %% [markdown]
# ## Many data sets
#
# One draw proves nothing, so we count over 30. We also try a faint disc, with a jump of 1.5, which
# the search can only just find. An adjusted Rand index of 1 is the true map, and 0 is no better
# than chance.

# %%
rows = []
for jump, inference, seed in product([2.5, 1.5], ["refit", "thinning"], range(30)):
    one, true_means = draw(jump, seed)
    fit = one.fit(inference=inference, seed=seed)
    table = intervals(fit, true_means)
    rows.append(
        {
            "jump": jump,
            "inference": inference,
            "coverage": table["covers"].mean(),
            "width": (table["upper"] - table["lower"]).mean(),
            "found a border": len(table) > 1,
            "adjusted Rand": sf.metrics.adjusted_rand(true_means, fit.regions["Intercept"]),
        }
    )
score = pd.DataFrame(rows).groupby(["jump", "inference"], sort=False).mean()
print(score.round(2))

# %% [markdown]
# `"refit"` is the plain default. Its 95% intervals are not far off for the clear disc. For the
# faint one, where noise does much to shape the border, they cover far too seldom. Thinned intervals
# hold for both; 30 draws leave an error of a few points, and [Performance](../docs/performance.md)
# has 500, for counts and for the lasso too.
#
# The cure has two costs. For the same regions, intervals are about 1.4 times as wide. And half of
# the information is no longer there to find the border, so the faint disc is usually lost. The
# interval is then an honest one for the mean of the whole map, which was not our question.
#
# ## How sure is the border?
#
# No interval above says where the border is, or what holds at one site. The
# [posterior](../docs/inference.md#the-posterior) draws the map along with the estimates.

# %%
posterior = plain.posterior()
print(posterior)
posterior.plot()
plt.show()

# %% [markdown]
# There is nearly surely a border, but its course is uncertain by a cell here and there, and so is
# the value of the sites along it.
#
# ## What you may and may not conclude
#
# - **You may** report a thinned interval as a 95% interval for the mean of the region found.
# - **You may not** report a plain interval as one, above all where the change is faint.
# - **You may not** read either as an interval for each site in the region. A site on the wrong side
#   of the border has another mean. The posterior's intervals are for sites.
# - **You may not** take a thinned fit with one region to mean that nothing changes. To ask that,
#   use [`test_homogeneity()`](../docs/bootstrap.md).
# - **You may not** try several seeds and keep the best map. That is a search again.
# - **You may not** count on thinning where the noise is correlated in ways that the model leaves
#   out. Here the model was right.
