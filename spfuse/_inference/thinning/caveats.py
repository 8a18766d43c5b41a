"""What a thinned fit must say of its noise.

Both parts of a split response have the same rows. Whatever a row has beyond the variance that the
split assumed is in both, so one part confirms what the other found in it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spfuse._core.problem import Partition, Problem
from spfuse._errors import warn
from spfuse._inference.outliers import Screening
from spfuse._inference.thinning.splitting import HeldBack

_FEW_ROWS = 3  # for each column, up to which a region may only be holding outliers
_NOTABLE_RATIO = 2.0  # of the scales, from which one variance misleads
_DOMINANT = 0.5  # of the variance of the part held back
_ROBUST = "For a fit that discounts them, give errors='robust' and leave inference out."


def screening_notes(problem: Problem, screening: Screening, added: float) -> Iterator[str]:
    """``added`` is the share of the variance of the part held back that is the outliers'."""
    if count := int(screening.outliers.sum()):
        note = (
            f"Outliers ({count:,} of {len(problem.y):,} rows) had no part in choosing the regions. "
            "They count in the estimates, and widen the intervals."
        )
        if added > _DOMINANT:
            note += f" They are most of the noise, so a small region's interval may miss. {_ROBUST}"
            warn(note)
        yield note
    ratio = screening.scale_ratio
    differs = f"The noise's scale differs over the map, by a factor of {ratio:.3g}"
    if problem.noise.is_independent and ratio > 1:
        yield f"{differs}. Rows are weighted for that, about the typical variance."
    elif ratio > _NOTABLE_RATIO:
        note = (
            f"{differs}, which thinning cannot allow for with errors={problem.noise.name!r}. It "
            "may confirm regions in the noisy parts. Give weights=, or fit varying() instead."
        )
        warn(note)
        yield note


def thinning_notes(held: HeldBack, partition: Partition) -> Iterator[str]:
    """Those of the screening; or, where there was none, of the regions that may be outliers."""
    problem = held.part.problem
    yield from held.notes or ()
    if held.notes is not None or held.split.unit == "rows":
        return
    count = 0
    for block, labels in zip(problem.blocks, partition.labels, strict=True):
        rows = np.bincount(labels[block.node])
        if block.is_map and len(rows) > 1:
            count += int(((rows > 0) & (rows <= _FEW_ROWS * block.x.shape[1])).sum())
    if count:
        yield (
            f"Regions of very few rows ({count:,}) may be outliers. An outlier is in both parts of "
            "a split response, so thinning confirms it. Set them aside with "
            "RegionSearch(min_size=...), or use Thinning(split='rows') if sites have several rows."
        )
