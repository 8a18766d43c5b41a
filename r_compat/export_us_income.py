"""Write libpysal's state incomes for spfuse.datasets: python r_compat/export_us_income.py."""

from pathlib import Path

import geopandas
import libpysal
import pandas as pd
import shapely

import spfuse as sf

SOURCE = Path(libpysal.__file__).parent / "examples" / "us_income"
TARGET = Path(__file__).parents[1] / "spfuse" / "datasets" / "data"

states = geopandas.read_file(SOURCE / "us48.shp").set_index("STATE_NAME").sort_index()
centres = shapely.get_coordinates(states.centroid).round(4)
places = pd.DataFrame(centres, states.index, ["lon", "lat"]).assign(fips=states["STATE_FIPS"])

wide = pd.read_csv(SOURCE / "usjoin.csv").drop(columns="STATE_FIPS")
long = wide.melt("Name", var_name="year", value_name="income").rename(columns={"Name": "state"})
long = long.join(places, on="state").sort_values(["state", "year"])
edges = sf.Graph.contiguity(states).edges.rename(columns={"source": "a", "target": "b"})

for name, table in {
    "us_income": long[["state", "fips", "lon", "lat", "year", "income"]],
    "us_income_edges": edges[["a", "b"]],
}.items():
    table.to_csv(TARGET / f"{name}.csv.gz", index=False, compression={"method": "gzip", "mtime": 0})
