"""The bundled data sets and their credits."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import resources
from inspect import cleandoc

import pandas as pd

from spfuse._errors import InputError
from spfuse._graph.graph import Graph, default_graph
from spfuse._graph.locations import Locations


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """A table and the graph of its sites.

    Attributes
    ----------
    data : pandas.DataFrame
        The observations.
    graph : Graph
        Which sites are neighbours, and where they are.
    description : str
        The columns, the graph and the source.
    """

    data: pd.DataFrame
    graph: Graph
    description: str

    def __repr__(self) -> str:
        return f"{self.description}\n\n{len(self.data):,} rows; {self.graph!r}"


# The column of site IDs (None for the index), and the description.
_CATALOG: dict[str, tuple[str | None, str]] = {
    "lucas_houses": (
        None,
        """25,357 sales of single-family houses in Lucas County, Ohio, 1993-98.

        price          sale price, in dollars
        TLA, lotsize   total living area and area of the lot, in square feet
        age            age of the house in 1999, in centuries
        rooms, beds    numbers of rooms and of bedrooms
        syear          year of the sale
        wall, stories, garage   kinds of construction, as text
        east, north    projected coordinates, in metres

        Graph: the Delaunay triangulation less its overlong edges, on the table's index.
        Source: the Lucas County Auditor, by way of James LeSage's Spatial Econometrics
        toolbox and `house` in the R package spData (CC0).""",
    ),
    "nc_sids": (
        "county",
        """Sudden infant deaths in the 100 counties of North Carolina, 1974-78 and 1979-84.

        county             name of the county: the site ID
        lon, lat           position, in degrees
        BIR74, BIR79       live births in each period
        SID74, SID79       sudden infant deaths
        NWBIR74, NWBIR79   non-white births

        Graph: the neighbours of Cressie and Read (1985), `ncCR85.nb`.
        Source: Cressie, Statistics for Spatial Data (1991), by way of `nc.sids` in the
        R package spData (CC0).""",
    ),
    "us_income": (
        "state",
        """Income per head in the 48 contiguous US states, for each year from 1929 to 2009.

        state      name of the state: the site ID
        fips       its two-digit code, as text
        lon, lat   its centroid, in degrees
        year       the year
        income     personal income per head, in current dollars

        Graph: queen contiguity.
        Source: the US Bureau of Economic Analysis, by way of the `us_income` example in
        libpysal (BSD 3-Clause, the PySAL developers).""",
    ),
    "us_turnout": (
        "fips",
        """Turnout in the 1980 US presidential election, in 3,107 counties.

        fips         five-digit county code, as text: the site ID
        lon, lat     position, in degrees
        turnout      votes cast, as a share of the voting-age population
        college      people with a college degree, as a share of that population
        homeowners   home ownership, as a share of that population
        income       income per head of that population

        The values and their meanings are the source's. Its turnout exceeds 1 in one county, and
        its college averages 0.49, too high for degrees in 1980: read it as an index of
        education.

        Graph: queen contiguity, with 6 components, 4 of them islands.
        Source: Pace and Barry, Quick computation of spatial autoregressive estimators
        (1997), by way of `elect80` in the R package spData (CC0).""",
    ),
}


def names() -> list[str]:
    """List the bundled data sets.

    Returns
    -------
    list of str
        The names that `load` accepts.
    """
    return sorted(_CATALOG)


def load(name: str) -> Dataset:
    """Load a fresh copy of a bundled data set.

    Parameters
    ----------
    name : {"us_turnout", "lucas_houses", "nc_sids", "us_income"}
        R's spelling "nc.sids" works too.

    Returns
    -------
    Dataset
        Its ``data``, ``graph`` and ``description``.

    Examples
    --------
    >>> import spfuse as sf
    >>> sf.datasets.load("nc_sids").graph.n_nodes
    100
    """
    key = str(name).replace(".", "_")
    if key not in _CATALOG:
        raise InputError(f"There is no data set {name!r}. Choose from {', '.join(names())}.")
    site, description = _CATALOG[key]
    data = _read(key)
    if site is None:
        graph = default_graph(data.index, Locations(data[["east", "north"]].to_numpy(), False))
    else:
        sites = data.drop_duplicates(site)
        links = Graph.from_edges(_read(f"{key}_edges"), ids=sites[site])
        graph = Graph(links.ids, links._topology, Locations(sites[["lon", "lat"]].to_numpy(), True))
    return Dataset(data, graph, cleandoc(description))


def _read(table: str) -> pd.DataFrame:
    with (resources.files("spfuse.datasets") / "data" / f"{table}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip", dtype=dict.fromkeys(("fips", "a", "b"), str))
