# %% [markdown]
# # Turnout, beside GWR
#
# Counties with more education vote more. Is that equally so everywhere? We ask it of the 1980 US
# presidential election, first with `varying()` and then by geographically weighted regression
# (GWR). The data are real. GWR needs the package mgwr: `pip install mgwr`.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from mgwr.gwr import GWR

import spfuse as sf

us = sf.datasets.load("us_turnout")
print(us.description)

# %% [markdown]
# ## Drift, or borders?
#
# [`varying(...)`](../docs/varying.md) lets the intercept and the slope of `college` each drift,
# jump at borders, do both or do neither, while `income` keeps one coefficient.
# [Centring](../docs/formulas.md) makes the intercept refer to a county of average education, not
# to one with none.

# %%
formula = "turnout ~ income + varying(1 + center(college))"
where = {"site": "fips", "graph": us.graph, "lonlat": ("lon", "lat")}
result = sf.fuse(formula, us.data, **where).fit()
print(result.summary())
print(result.structure[["kind", "drift_evidence", "border_evidence"]].round(1))
result.plot()
plt.show()

# %% [markdown]
# Both coefficients drift, on overwhelming evidence, and no border pays its price. The slope is
# positive in most counties. It is steep in the West and the North-east, and it falls below zero in
# Louisiana and Mississippi.
#
# ## What if we allow only borders?
#
# `local(...)` is the model of constant pieces under independent noise.

# %%
in_pieces = formula.replace("varying", "local")
pieces = sf.fuse(in_pieces, us.data, **where).fit()
pieces.plot()
plt.show()

correlated = sf.fuse(in_pieces, us.data, **where, errors="spatial").fit()
for noise, fit in {"independent": pieces, "spatial": correlated}.items():
    for name in fit.regions:
        print(f"Counties by region of {name}, {noise}:", fit.regions[name].value_counts().tolist())

# %% [markdown]
# It has to draw the drift as a staircase, and it fences off a few odd counties that were cheaper to
# cut out than to fit. Its summary warns of this. The borders look definite, but they do not survive
# [`errors="spatial"`](../docs/spatial_errors.md), which lets neighbours share noise: one intercept
# and one slope then serve over 99% of the counties.
#
# ## The same question by GWR
#
# GWR fits a weighted regression around each county, so every coefficient varies, that of `income`
# too. We set a fifth of the counties aside, to compare predictions later. The bandwidth is fixed at
# 54 neighbours to save time: that is what `mgwr.sel_bw.Sel_BW(*arrays, spherical=True).search()`
# chooses on these counties, in nearly as long as this whole page takes.

# %%
aside = np.random.default_rng(0).random(len(us.data)) < 0.2
train, test = us.data[~aside], us.data[aside]
place, columns = ["lon", "lat"], ["college", "income"]
arrays = [train[names].to_numpy() for names in (place, ["turnout"], columns)]
gwr = GWR(*arrays, bw=54, spherical=True, n_jobs=1)

slopes = pd.DataFrame(index=train["fips"])
slopes["varying()"] = result.local_params["center(college)"]
slopes["GWR"] = gwr.fit(lite=True).params[:, 1]
print(f"Correlation of the two maps: {slopes.corr().iloc[0, 1]:.2f}")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax, name in zip(axes, slopes, strict=True):
    dots = ax.scatter(*arrays[0].T, c=slopes[name], s=7, cmap="RdBu_r", vmin=-1.5, vmax=1.5)
    ax.set(title=name, aspect=1.3)
    ax.set_axis_off()
figure.colorbar(dots, ax=axes, extend="both", shrink=0.7, label="slope of college")
plt.show()

# %% [markdown]
# Both find the negative slope in the Deep South, and agree on the broad pattern. GWR adds many
# small hills. It has one bandwidth for all its coefficients, so the slope's map is as rough as the
# intercept needs. `varying()` estimates a range and a smoothness for each.
#
# ## Which predicts better?

# %%
unseen = {"data": train, "site": "fips", "lonlat": ("lon", "lat")}
predictions = {
    "One regression": smf.ols("turnout ~ income + college", train).fit().predict(test),
    "local()": sf.fuse(in_pieces, **unseen).fit().predict(test),
    "local(), fused lasso": sf.fuse(in_pieces, **unseen).fit("lasso").predict(test),
    "varying()": sf.fuse(formula, **unseen).fit().predict(test),
    "GWR": gwr.predict(test[place].to_numpy(), test[columns].to_numpy()).predictions.ravel(),
}
error = pd.Series({k: np.sqrt(np.mean((test["turnout"] - v) ** 2)) for k, v in predictions.items()})
print(error.round(4).to_frame("held-out RMSE"))

# %% [markdown]
# Constant pieces beat one regression and lose to GWR, as they leave out local detail that helps to
# predict. `varying()` and the [fused lasso](../docs/lasso.md) keep that detail, and do about as
# well as GWR. This is one split; [Performance](../docs/performance.md) has more.
#
# ## What you may and may not conclude
#
# - **You may** say that, at equal income, turnout rises with education across most counties. Every
#   model here agrees.
# - **You may** say that the slope changes over the country, and offer the Deep South as a place to
#   look into.
# - **You may not** say that the country has distinct regimes with the borders of `local()`. Drift
#   accounts for the data without them. It can also hide a faint jump, so neither is it shown that
#   there are none.
# - **You may not** take the interval of `center(college)[0]` for any county's slope. It is for the
#   mean over the counties, and takes the estimated variances as given.
# - **You may not** say that education makes a person vote. The rows are counties, and nothing here
#   was an experiment.
