# %% [markdown]
# # House prices: merged categories, and borders
#
# An assessor's file has seven kinds of wall, five of garage and seven of storeys. Which of these
# distinctions show in the price? And do prices jump anywhere from one street to the next? The data
# are real: house sales in and around Toledo, Ohio.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import spfuse as sf

houses = sf.datasets.load("lucas_houses")
print(houses.description, end="\n\n")

sales = houses.data
factors = ["wall", "garage", "stories"]
for name in factors:
    counts = sales[name].value_counts()
    sales[name] = pd.Categorical(sales[name], counts.index)  # the commonest is the baseline
    print(f"{name}:", ", ".join(f"{level} {count:,}" for level, count in counts.items()))

# %% [markdown]
# ## Without a map
#
# Where `C(wall)` would give each kind of wall a coefficient, [`levels(wall)`](../docs/formulas.md)
# merges the kinds that the data do not tell apart. The response is the log of the price, so an
# effect of 0.1 is about 10%.

# %%
formula = (
    "np.log(price) ~ np.log(TLA) + np.log(lotsize) + age + I(age**2) + C(syear)"
    " + levels(wall) + levels(garage) + levels(stories)"
)
unmapped = sf.fuse(formula, sales).fit()
unmapped.plot()
plt.show()

# %% [markdown]
# A line joins the levels that merged. A house with no garage seems to sell for over a quarter less
# than a like house with a detached one. That is a lot for a garage. Perhaps such houses stand in
# cheaper streets.
#
# ## With a map
#
# `local(1)` lets the level of prices vary by region. Here the map is only a control, so a quick
# staircase will do, and we make each square kilometre a site. Its steps are not findings.

# %%
sales["square"] = sales.groupby([sales["east"] // 1000, sales["north"] // 1000]).ngroup()
where = {"site": "square", "coords": ("east", "north")}
mapped = sf.fuse(formula + " + local(1)", sales, **where).fit()
mapped.plot()
plt.show()

fits = {"without a map": unmapped, "with a map": mapped}
garage = pd.DataFrame({k: 100 * np.expm1(v.effects["garage"]["estimate"]) for k, v in fits.items()})
print("Price against a house with a detached garage, in percent")
print(garage.round(1))
print("R-squared:", ", ".join(f"{fit.rsquared:.2f} {name}" for name, fit in fits.items()))

# %% [markdown]
# Prices differ greatly between regions, and much of what looked like the garage was the
# neighbourhood. The discount for having none falls to under a fifth, and the four kinds of garage
# merge into one.
#
# ## Would other sales give the same groups?
#
# The simplest check is to fit the early and the late years apart. In each column below, levels with
# the same number are merged.

# %%
halves = {
    "1993-95": sf.fuse(formula + " + local(1)", sales.query("syear <= 1995"), **where).fit(),
    "1996-98": sf.fuse(formula + " + local(1)", sales.query("syear > 1995"), **where).fit(),
}
groups = pd.DataFrame(
    {
        years: pd.concat(fit.effects)["group"]
        for years, fit in {"all years": mapped, **halves}.items()
    }
).astype("Int64")
print(groups)

# %% [markdown]
# The large contrasts come back: no garage against a garage, brick against wood, two storeys against
# one. The finer groupings do not. A rare level has too few sales to stand alone, so it joins
# whichever group it happens to lie near, and `<NA>` marks one that a half never saw.
#
# ## Where do prices jump?
#
# To ask about the map itself, use [`varying(1)`](../docs/varying.md), which draws a border only
# where drift will not do. Each house is now its own site. We take the west of the county, a fifth
# of the sales, as the whole takes minutes.

# %%
west = sales.query("east < 503_000")
level = sf.fuse(
    "np.log(price) ~ np.log(TLA) + np.log(lotsize) + age + I(age**2) + C(syear) + varying(1)",
    west,
    coords=("east", "north"),
).fit()
print(level.summary())
level.plot(cmap="viridis_r")
plt.show()

# %% [markdown]
# Prices drift over a few kilometres. There are borders too, round small pockets in which a house
# sells for about a fifth to a quarter of the price next door. That is too cheap to be a poor
# street, so we look at the rows, and at those that the fit discounted as outliers.

# %%
kind = pd.Series("the rest", west.index)
kind[level.outliers.index] = "outlier"
kind[level.regions["Intercept"] > 0] = "in a pocket"
built = (1999 - 100 * west["age"]).round()
rows = (
    west.assign(built=built, unbuilt=west["syear"] <= built)
    .groupby(kind)
    .agg(
        sales=("price", "size"),
        price=("price", "median"),
        built=("built", "median"),
        sold_by_year_built=("unbuilt", "mean"),
    )
)
print(rows.round(2))

# %% [markdown]
# Nearly every sale in a pocket took place in or before the year that its house was built. These
# are probably new subdivisions, in which the price is that of a bare lot and the other columns
# describe the house that came later. Many of the outliers look the same, but stand alone.
#
# ## What you may and may not conclude
#
# - **You may** use the merged levels as a shorter description of prices here in these years.
# - **You may** say that leaving out location overstates the worth of a garage.
# - **You may** say that recorded prices jump at the pockets' edges.
# - **You may not** call the pockets cheap neighbourhoods. A border says that something changes, and
#   here it seems to be what was sold. The file does not say; check the deeds, and drop any sales of
#   land before you value houses.
# - **You may not** say that merged levels are worth the same. The data did not tell them apart,
#   which for the two houses of three storeys says nothing.
# - **You may not** test one group against another with these intervals, as the groups were chosen
#   for differing. See [Honest intervals](intervals.py).
# - **You may not** read the discount as what building a garage would add. Condition is not in the
#   data, and streets differ within a square kilometre too.
