"""Everything that a result says. As a script: that of each file in a folder, pickled beside it."""

import pickle
import sys
import warnings
from pathlib import Path

from saved.make import predictions

import spfuse as sf

_SKIPPED = {"model", "graph", "save", "report", "plot", "plot_tuning", "stability", "predict"}
_SKIPPED |= {"t_test", "wald_test", "to_statsmodels", "posterior", "get_prediction"}


def readings(name, result):
    """Each public attribute, and each method's answer to its defaults; or else the refusal."""
    asked = {
        key: lambda key=key: getattr(result, key)
        for key in dir(result)
        if not key.startswith("_") and key not in _SKIPPED
    }
    asked["repr"] = lambda: repr(result)
    if isinstance(result, sf.FusedResults):
        asked["predict"] = lambda: predictions(name, result)
        asked["t_test"] = lambda: result.t_test([1] * len(result.params)).summary_frame()
        asked["refit"] = lambda: result.refit().conf_int()
        asked["to_statsmodels"] = lambda: result.to_statsmodels().params
        asked["diagnostics"] = lambda: str(result.diagnostics())
        asked["graph"] = lambda: repr(result.graph)
    asked["summary"] = lambda: str(result.summary())
    found = {}
    for key, ask in asked.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sf.SpfuseWarning)
                value = ask()
                found[key] = value() if callable(value) else value
        except sf.SpfuseError as error:
            found[key] = f"Refused: {error}"
    return found


if __name__ == "__main__":
    for path in sorted(Path(sys.argv[1]).iterdir()):
        result = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else sf.load(path)
        found = readings(path.name.partition(".")[0], result)
        path.with_name(f"{path.name}.read").write_bytes(pickle.dumps(found))
