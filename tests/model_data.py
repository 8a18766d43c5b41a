"""A small table with known regions, for the tests of models and results."""

import numpy as np
import pandas as pd

XY = ("sx", "sy")


def two_halves(n=120, seed=0):
    """Points whose slope on x is 1 in the west and 3 in the east, on a scrambled index."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "sx": rng.random(n),
            "sy": rng.random(n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "u": rng.uniform(1, 9, n),
            "w": rng.uniform(0.5, 2, n),
            "g": rng.choice(["a", "b", "c"], n),
            "h": rng.choice(["p", "q"], n),
        },
        index=1000 + rng.permutation(n),
    )
    data["side"] = np.where(data.sx < 0.6, "west", "east")
    slope = np.where(data.side == "west", 1.0, 3.0)
    data["y"] = 2 + slope * data.x + 0.5 * data.z + rng.normal(0, 0.1, n)
    return data.assign(everywhere=0)


def panel(seed=0, keep=0.9):
    """An unbalanced panel on a 3-by-4 lattice, with uneven years and a factor."""
    rng = np.random.default_rng(seed)
    years = [1980, 1982, 1984, 1986, 1990, 1992, 1994, 1996, 2002, 2004]
    data = pd.DataFrame(
        [(site, year) for site in range(12) for year in years] * 3, columns=["site", "year"]
    )
    data = data.sample(frac=keep, random_state=seed)
    n = len(data)
    data = data.assign(
        x=rng.normal(size=n), w=rng.uniform(0.5, 2, n), job=rng.choice(list("abcd"), n)
    )
    data["side"] = np.where(data.site % 4 < 2, "west", "east")
    signal = 1 + 2.0 * (data.year >= 1990) + 1.5 * data.job.isin(["c", "d"]) + 0.5 * data.x
    return data.assign(y=signal + rng.normal(0, 0.2, n))
