# %% [markdown]
# # Disease counts in space and time
#
# Where is a disease more common, and when did its rate change? We ask twice: of real data that are
# too thin to show a border, and then of simulated data that are rich enough.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import spfuse as sf

nc = sf.datasets.load("nc_sids")
print(nc.description)

# %% [markdown]
# ## Sudden infant deaths in North Carolina
#
# These data are real. We need a row for each county and period. The births are the
# [exposure](../docs/families.md), [`varying(1)`](../docs/varying.md) lets the rate drift or jump
# over the map, and `steps(period)` looks for a change between the two periods.

# %%
deaths = pd.wide_to_long(nc.data, ["SID", "BIR", "NWBIR"], i="county", j="period").reset_index()
options = {"family": "poisson", "exposure": "BIR", "site": "county", "graph": nc.graph}
result = sf.fuse("SID ~ varying(1) + steps(period)", deaths, **options, lonlat=("lon", "lat")).fit()
print(result.summary())
rate = 1000 * np.exp(result.local_params["Intercept"])
print(rate.nlargest(8).round(1))
result.plot("Intercept", per=1000)
plt.show()

# %% [markdown]
# The rate drifts about two deaths in a thousand births, with no border and no change in time. It is
# highest in the south, around Robeson, and in the north-east, around Northampton. Each county's
# rate borrows from its neighbours', so a small county's few deaths do not make it extreme. (The
# data have a point for each county and no polygons, so the outlines are rough.)
#
# ## Is my county above average?
#
# The [posterior](../docs/inference.md#the-posterior) allows for our not knowing the drift's size,
# or whether there is a border. `relative()` sets each county against the state's rate.

# %%
risk = result.posterior().relative()
above = risk.exceedance(1)["Intercept"]
print(risk.to_frame().loc[above.nlargest(5).index].round(2))
risk.plot("Intercept")
plt.show()

# %% [markdown]
# Robeson and a few more counties are surely above the state's rate. Most counties are muted: their
# interval includes 1. No edge is likely to be a border.
#
# ## With borders alone
#
# `local(1)` allows only regions of one rate each.

# %%
model = sf.fuse("SID ~ local(1) + steps(period)", deaths, **options)
pieces = model.fit(cov_type="quasi")
print(f"Regions: {pieces.regions['Intercept'].nunique()}  Dispersion: {pieces.dispersion:.2f}")

strict = sf.fuse("SID ~ local(1) + steps(period)", deaths, **options, dispersion=1).fit()
high = sorted(strict.regions.query("Intercept > 0").index)
print("Set apart at a dispersion of one:", high)

# %% [markdown]
# It finds one region, about which the counts vary twice as much as Poisson counts would. Most of
# that excess is the drift. The search takes it for noise, and asks more of a border. If we insist
# on the Poisson, it gives five southern counties about twice the rate of the rest, and misses the
# north-east.
#
# Finding no border is not finding that the rate is flat, and under `local()` we can
# [test that](../docs/bootstrap.md) directly. With 99 replicates, the least p-value is 0.01.

# %%
homogeneity = model.test_homogeneity(n_boot=99)
print(homogeneity.round(3))

# %% [markdown]
# The test agrees with the first fit: the rate varies over the map, and there is no sign of a change
# in time. [Scans](scans.py) returns to those five counties, and to what may lie behind them.
#
# ## A longer panel
#
# **From here on the data are simulated**: 100 districts over 25 periods. Five regions differ in
# their rate and in the effect of a risk factor `x`, and the rate falls everywhere at periods 5 and
# 15. As real counts often are, these are overdispersed, with three times the Poisson's variance.

# %%
sim = sf.simulate.count_panel(layout="random", clusters=5, setting=2, dispersion=3, seed=0)
panel = sf.fuse(
    "y ~ z + regimes(1 + x) + steps(time)",
    sim.data,
    family="poisson",
    exposure="population",
    site="site",
    graph=sim.graph,
)
search = panel.fit(cov_type="quasi")
search.plot()
plt.show()

# %% [markdown]
# `regimes(1 + x)` draws one map for both coefficients, and `cov_type="quasi"` widens the intervals
# for the dispersion. We can mark this fit against the truth, beside the published
# [adaptive tree](../docs/adaptive_tree.md). An adjusted Rand index of 1 is the true map.

# %%
marks = pd.DataFrame(
    {
        "method": name,
        "regions": fit.regions["x"].nunique(),
        "adjusted Rand": sf.metrics.adjusted_rand(sim.truth["x"], fit.regions["x"]),
        "change points": fit.change_points["time"],
    }
    for name, fit in {"search": search, "adaptive tree": panel.fit("adaptive_tree")}.items()
).set_index("method")
print(marks.round(2))

# %% [markdown]
# Both find the two change points, to which all 100 districts bear witness. The map is harder. The
# search has it nearly or wholly right, while the adaptive tree does worse on this draw. On Poisson
# counts the two are [close](../docs/reproduce.md#adaptive-tree).
#
# ## What you may and may not conclude
#
# - **You may** say that the rate of sudden infant death varied across North Carolina, and that
#   these data show no statewide change between the periods.
# - **You may not** read a map with one region as a flat risk, or the five counties' border as
#   settled. It goes once the rate may drift, or the counts vary more than the Poisson's.
# - **You may not** blame the place. We adjusted for nothing, and counties differ in who lives there
#   and in how deaths were certified.
# - **You may** expect change points to be found more easily than borders, when all sites change
#   together. `steps` assumes that they do; for a local outbreak, use a
#   [count scan](../docs/scan_counts.md).
# - **You may not** take the last figure's intervals at face value. They allow for the dispersion,
#   but not for the search; see [Honest intervals](intervals.py).
