"""Save a result, and load it again in this release or any later one."""

from __future__ import annotations

import os
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from spfuse._errors import InputError, SpfuseError
from spfuse._results.results import FusedResults
from spfuse._scan.counts.results import CountScanResults
from spfuse._scan.regression.results import RegressionScanResults
from spfuse._storage import fits, migrations, scans
from spfuse._storage.archive import Archive, Damaged, write_archive
from spfuse._storage.entries import Entry
from spfuse._util.options import check_path, true_or_false

# Entry i rewrites a document of version i + 1 as one of version i + 2, so that readers know only
# the newest. Any change to what is written needs one more entry.
MIGRATIONS: tuple[Callable[[dict[str, Any], Archive], dict[str, Any]], ...] = (
    migrations.add_fields_and_robust_noise,
)

_WRITERS: dict[str, tuple[type, Callable[[Any, bool], dict[str, Any]]]] = {
    "fit": (FusedResults, fits.write_fit),
    "count_scan": (CountScanResults, scans.write_count_scan),
    "coefficient_scan": (RegressionScanResults, scans.write_coefficient_scan),
}
_AGAIN = "Copy or save it again."


def save(result: object, path: str | os.PathLike[str], data: bool = True) -> None:
    data = true_or_false(data, "data")
    kind, write = next(
        (k, write) for k, (cls, write) in _WRITERS.items() if isinstance(result, cls)
    )
    head = {"format": "spfuse", "version": len(MIGRATIONS) + 1, "kind": kind}
    write_archive(path, head | write(result, data))


def load(path: str | os.PathLike[str], *, transforms: Mapping[str, Any] | None = None) -> Any:
    """Open a fit or a scan that ``save`` wrote, in this release or an earlier one.

    Neither loading nor predicting runs code from the file. Its formula may use patsy's transforms,
    common numpy functions, arithmetic, comparisons and the constants that were saved with it.

    Parameters
    ----------
    path : str or Path
        The file.
    transforms : dict, optional
        Any other function or object that the formula uses, by the name that it has there, as in
        ``{"f": f}``. Your own variables are never looked up.

    Returns
    -------
    FusedResults, RegressionScanResults or CountScanResults
        Whichever was saved.

    Examples
    --------
    >>> import spfuse as sf
    >>> import pathlib, tempfile
    >>> data = {"y": [0.0, 0.1, 0.2, 0.1, 5.0, 5.1, 5.2, 5.1]}
    >>> model = sf.fuse("y ~ local(1)", data, graph=sf.Graph.lattice(1, 8))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.fit().save(pathlib.Path(folder, "fit.spfuse"))
    ...     sf.load(pathlib.Path(folder, "fit.spfuse"))
    <FusedResults: Region search; 8 rows; regions: Intercept 2>
    """
    check_path(path)
    if not isinstance(transforms, Mapping | None):
        raise InputError(
            f"transforms must be a dict such as {{'f': f}}, but got a {type(transforms).__name__}."
        )
    try:
        with _opened(Path(os.path.expanduser(path))) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # whatever is wrong with a file is an error
            return _read(Archive(file), transforms or {})
    except InputError as error:
        raise InputError(f"Cannot load {path}. {error}") from None
    except SpfuseError:
        raise
    except Damaged as error:
        raise InputError(f"Cannot load {path}. It is damaged: {error}. {_AGAIN}") from None
    except Exception as error:  # zipfile, json, numpy, pandas and pyproj each have their own
        cause = f"{type(error).__name__}: {error!s:.200}"
        raise InputError(f"Cannot load {path}. It is damaged ({cause}). {_AGAIN}") from error


def _opened(path: Path) -> zipfile.ZipFile:
    if not path.is_file():
        raise InputError("It is not a file." if path.exists() else "There is no such file.")
    try:
        with path.open("rb") as file:
            start = file.read(2)
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    if not b"PK".startswith(start):
        raise InputError("It is not a file that save() wrote: those are zips, and never pickles.")
    try:
        return zipfile.ZipFile(path)
    except zipfile.BadZipFile:
        raise InputError(f"It is truncated or damaged: its end is missing. {_AGAIN}") from None


def _read(archive: Archive, transforms: Mapping[str, Any]) -> Any:
    document = archive.document()
    head = Entry(document, "", archive)
    head["format"].must(head["format"].raw == "spfuse", "be 'spfuse'")
    version, newest = head["version"].whole(1), len(MIGRATIONS) + 1
    if version > newest:
        raise InputError(
            f"It is in a newer format, version {version}, and this release reads up to version "
            f"{newest}. Upgrade spfuse."
        )
    for migrate in MIGRATIONS[version - 1 :]:
        document = migrate(document, archive)
    readers: dict[str, Callable[[Entry], Any]] = {
        "fit": lambda entry: fits.read_fit(entry, transforms),
        "count_scan": scans.read_count_scan,
        "coefficient_scan": scans.read_coefficient_scan,
    }
    entry = Entry(document, "", archive)
    return entry["kind"].choice(readers)(entry)
