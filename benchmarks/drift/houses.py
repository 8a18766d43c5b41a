"""The time and memory of a fit to all of ``lucas_houses``. Its map is written to out/."""

from __future__ import annotations

from pathlib import Path

import spfuse as sf
from benchmarks._common import in_new_process, show, timed

FORMULA = "np.log(price) ~ np.log(TLA) + np.log(lotsize) + age + C(syear) + varying(1)"
MAP = Path(__file__).resolve().parents[2] / "out" / "lucas_houses.png"


def _fit() -> dict[str, object]:
    data = sf.datasets.load("lucas_houses").data
    sf.fuse(FORMULA, data[::50], coords=("east", "north")).fit()  # loads the kernels
    model = sf.fuse(FORMULA, data, coords=("east", "north"))
    result, seconds = timed(model.fit, progress=False)
    MAP.parent.mkdir(exist_ok=True)
    result.plot(cmap="viridis_r").savefig(MAP, dpi=200)
    found = result.structure.loc["Intercept", ["kind", "regions", "border_evidence"]]
    return {"houses": result.nobs, **found, "seconds": seconds}


def main() -> None:
    row, peak = in_new_process(_fit)
    show(FORMULA, [row | {"peak MB": peak}])


if __name__ == "__main__":
    main()
