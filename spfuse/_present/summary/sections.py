"""The tables of a summary that describe what varies: over time, levels and sites."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from spfuse._design.markers.axes import Axis
from spfuse._design.markers.space import OverSites
from spfuse._errors import first_few
from spfuse._inference.estimate.fields import fitted_fields
from spfuse._inference.estimate.profiles import Profile
from spfuse._inference.estimate.variables import status
from spfuse._present.summary.cells import DOUBT, UNTESTED, Estimates, count, number, share, table
from spfuse._present.summary.groups import group_tables, site_groups
from spfuse._present.summary.tables import Table
from spfuse._util.words import counted

_NAME_WIDTH = 28
_MOST_NAME_LINES = 6
_LIST_WIDTH = 78
_MOST_LIST_LINES = 8
_LONGER = 2  # lists of segments and groups may be this many times as long as those of regions


def effect_tables(estimates: Estimates) -> Iterator[Table]:
    fit = estimates.fit
    for profile in fit.profiles:
        yield (_segments if profile.is_time else _groups)(estimates, profile)
    plain = list(fit.design.schema.maps.items())
    absent = fit.predictor.absent
    present = [(b, e) for b, e in plain if not e.columns or e.columns[0] not in absent]
    listed = plain if estimates.max_regions is None else present
    if overview := [row for b, e in listed for row in _overview(estimates, b, e)]:
        header = ["", "marker", "status", "regions", "largest", "min", "median", "max"]
        yield table("Varying coefficients, over sites", header, overview)
    if len(listed) < len(plain):
        yield _absent(absent, len(fit.design.schema.varying_columns))
    for groups in site_groups(fit):
        yield from group_tables(estimates, groups)
    single = [(b, e) for b, e in present if "regions" in e.tables]
    body = [row for b, e in single for row in _regions(estimates, b, e)]
    if body:
        title = "Coefficients by region" + ": levels, without the fields" * bool(fitted_fields(fit))
        yield table(title, ["", "sites", *estimates.header], body)
    for b, effect in plain:
        axis = effect.baseline or effect.per
        for name in effect.tables:
            if axis and name in _BY_AXIS:
                yield from _BY_AXIS[name](estimates, b, effect, axis)


def effect_notes(estimates: Estimates) -> Iterator[str]:
    fit = estimates.fit
    if estimates.untested[list(estimates.shown)].any():
        yield (
            f"Differences that the search found are not tested ({UNTESTED}): it kept them because "
            "they are large."
        ) + " For valid tests, fit with inference='thinning' and call contrasts()." * (
            not fit.mixed
        )
    if not fit.shrunken and fit.inference.doubts:
        yield " ".join([*fit.inference.doubts, f"These coefficients are marked{DOUBT}."])
    for profile in fit.profiles:
        if profile.name != profile.axis.name:
            yield from _jumps_and_bends(profile, fit.shrunken)
    yield from filter(None, (effect.note for effect in fit.design.schema.effects))


def _jumps_and_bends(trend: Profile, shrunken: bool) -> Iterator[str]:
    """What to know of a trend whose variable also has steps."""
    name = trend.axis.name
    yield f"The effect of {name} is the sum of its steps and its trend."
    starts = np.flatnonzero(np.diff(trend.group)) + 1
    if not shrunken and len(close := starts[1:][np.diff(starts) == 1]):
        yield (
            f"The trend bends twice in a row at {first_few(trend.axis.texts[i] for i in close)}, "
            f"which draws a jump. To estimate it as one, give it to oracle() under {name!r}."
        )


def _segments(estimates: Estimates, profile: Profile) -> Table:
    axis, order, fit = profile.axis, profile.order or 0, estimates.fit
    starts = np.unique(profile.group, return_index=True)[1]
    # A step ends before the next one starts; the pieces of a trend meet.
    ends = np.r_[starts[1:] - (order == 0), len(axis) - 1]
    first, params = np.split(profile.params, [max(order - 1, 0)])
    change = np.abs(np.diff(np.append(fit.params, 0.0)[params], prepend=np.inf))
    listed = np.sort(np.argsort(-change, kind="stable")[: estimates.listed(len(starts), _LONGER)])

    body = [[estimates.flagged(fit.names[i], i), "", *estimates.cells(i)] for i in first]
    for s in listed:
        i = params[s]
        name = fit.names[i] if i >= 0 else f"{axis.name}[{axis.texts[starts[s]]}]"
        cells = estimates.cells(i, baseline=s == 0)
        body.append([estimates.flagged(name, i), axis.texts[ends[s]], *cells])
    size = f"{counted(len(starts), 'segment')} in {counted(len(axis), 'period')}"
    title = f"Steps in {axis.name}: {size}"
    if order:
        power = f"^{order}" * (order > 1)
        title = f"Trend in {axis.name}, of order {order}: {size}; coef per {axis.unit}{power}"
    if len(listed) < len(starts):
        body.append([f"  {len(starts) - len(listed):,} more segments", "", *estimates.padded()])
    return table(title, ["", "until", *estimates.header], body)


def _groups(estimates: Estimates, profile: Profile) -> Table:
    axis, size = profile.axis, np.bincount(profile.group)
    listed, body = estimates.listed(len(size), _LONGER), []
    for group, i in enumerate(profile.params[:listed]):
        members = ", ".join(axis.texts[j] for j in np.flatnonzero(profile.group == group))
        name, *rest = textwrap.wrap(
            estimates.flagged(f"{axis.name}[{members}]", i),
            _NAME_WIDTH,
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
            max_lines=None if estimates.max_regions is None else _MOST_NAME_LINES,
            placeholder=" ...]",
        )
        body.append([name, count(size[group]), *estimates.cells(i, baseline=group == 0)])
        body += [[line, "", *estimates.padded()] for line in rest]
    body += estimates.remainder(profile.params[listed:], size[listed:])
    title = f"Levels of {axis.name}: {len(axis):,} in {counted(len(size), 'group')}"
    return table(title, ["", "levels", *estimates.header], body)


def _overview(estimates: Estimates, b: int, effect: OverSites) -> Iterator[list[str]]:
    values, labels = estimates.fit.predictor.whole[b], estimates.fit.predictor.labels[b]
    names, regions = effect.site_columns, effect.regions_by_site(labels)
    if effect.per:
        names = [f"{name}, per {effect.per.name}" for name in effect.columns]
        sizes = [np.bincount(one) for one in regions.T[: len(effect.per)]]
        fewest, most = min(map(len, sizes)), max(map(len, sizes))
        cells = [[count(most) if fewest == most else f"{fewest:,} to {most:,}", ""]] * len(names)
    else:
        values = effect.by_site(values)
        sizes = [np.unique(one, return_counts=True)[1] for one in regions.T]
        cells = [[count(len(size)), share(size)] for size in sizes]
    for name, middle, column in zip(names, cells, values.T, strict=True):
        spread = map(number, np.quantile(column, [0, 0.5, 1]))
        yield [name, effect.marker, status(column), *middle, *spread]


def _absent(names: list[str], among: int) -> Table:
    lines = textwrap.wrap(
        ", ".join(names),
        _LIST_WIDTH,
        break_long_words=False,
        break_on_hyphens=False,
        max_lines=_MOST_LIST_LINES,
        placeholder=" ... (all are in result.variables)",
    )
    title = f"Absent, or zero everywhere: {len(names):,} of {counted(among, 'column')}"
    return Table(title, None, [[line.ljust(len(title))] for line in lines], "l")


def _regions(estimates: Estimates, b: int, effect: OverSites) -> Iterator[list[str]]:
    layout = estimates.fit.layout
    size = np.bincount(layout.labels[b])
    listed = len(size) if effect.per else estimates.listed(len(size))
    names = np.reshape(effect.param_names(layout.labels[b]), (-1, len(size))).tolist()
    for column, positions in zip(names, layout.positions(b).T, strict=True):
        for name, i, sites in zip(column[:listed], positions, size, strict=False):
            yield [estimates.flagged(name, i), count(sites), *estimates.cells(i)]
        yield from estimates.remainder(positions[listed:], size[listed:])


def _merged_levels(estimates: Estimates, b: int, axis: Axis) -> Iterator[Table]:
    """The sets of levels that share a value at a site, from the commonest."""
    found = Counter[str]()
    texts = pd.Series(axis.texts)
    maps = estimates.fit.layout.labels[b].reshape(len(axis), -1)
    for regions, sites in zip(*np.unique(maps.T, axis=0, return_counts=True), strict=True):
        for region in np.flatnonzero(np.bincount(regions) > 1):
            found[" = ".join(texts[regions == region])] += int(sites)
    if found:
        body = [
            [textwrap.shorten(levels, 2 * _NAME_WIDTH, placeholder=" ..."), count(sites)]
            for levels, sites in found.most_common(estimates.listed(len(found)))
        ]
        if len(body) < len(found):
            body.append([f"  {counted(len(found) - len(body), 'rarer set')}", ""])
        yield table(f"Merged levels of {axis.name}", ["", "sites"], body)


def _levels_by_region(
    estimates: Estimates, b: int, effect: OverSites, axis: Axis
) -> Iterator[Table]:
    yield from _merged_levels(estimates, b, axis)
    layout = estimates.fit.layout
    labels, positions = layout.labels[b], layout.positions(b)[:, 0]
    names, maps = effect.param_names(labels), labels.reshape(len(axis), -1)
    is_short = estimates.listed(len(positions), _LONGER) == len(positions)
    listed, body = len(positions) if is_short else estimates.listed(len(positions)), []
    for region, i in enumerate(positions[:listed]):
        cells = estimates.cells(i, baseline=region == 0)
        name, sites = estimates.flagged(names[region], i), (maps == region).sum(axis=1)
        members = np.flatnonzero(sites)
        if len(members) == 1:
            body.append([f"{name} {axis.texts[members[0]]}", count(sites.sum()), *cells])
            continue
        body.append([name, "", *cells])
        shown = estimates.listed(len(members))
        body += [
            [f"    {axis.texts[j]}", count(sites[j]), *estimates.padded()] for j in members[:shown]
        ]
        if shown < len(members):
            body.append([f"    and {len(members) - shown:,} more", "", *estimates.padded()])
    body += estimates.remainder(positions[listed:], np.bincount(labels)[listed:])
    title = f"Levels of {axis.name} by region: {counted(len(positions), 'region')}"
    yield table(title, ["", "sites", *estimates.header], body)


def _periods(estimates: Estimates, b: int, effect: OverSites, axis: Axis) -> Iterator[Table]:
    """Every region if they are few; otherwise the periods whose maps vary most."""
    fit = estimates.fit
    labels = fit.layout.labels[b]
    if estimates.listed(labels.max() + 1, 2 * _LONGER) > labels.max():
        body = list(_regions(estimates, b, effect))
        yield table(
            f"Coefficients by {axis.name} and region", ["", "sites", *estimates.header], body
        )
        return
    assert fit.graph is not None
    ids = fit.graph.ids
    sizes = [np.bincount(one - one.min()) for one in labels.reshape(len(axis), -1)]
    varied = sum(len(size) > 1 for size in sizes)
    for name, column in zip(effect.columns, fit.predictor.values[b].T, strict=True):
        maps = pd.DataFrame(column.reshape(len(axis), -1))
        listed = np.sort(maps.std(axis=1, ddof=0).nlargest(estimates.listed(len(axis))).index)
        body = []
        for t in listed:
            one = maps.iloc[t].to_numpy()
            top = np.flatnonzero(one == one.max())
            where = str(ids[top[0]]) + f" and {len(top) - 1:,} more" * (len(top) > 1)
            spread = map(number, np.quantile(one, [0, 0.5, 1]))
            body.append([axis.texts[t], count(len(sizes[t])), share(sizes[t]), *spread, where])
        title = f"Maps of {name}: {varied:,} of {len(axis):,} have several regions"
        title += f"; the {len(listed)} that vary most" * (len(listed) < len(axis))
        header = [axis.name, "regions", "largest", "min", "median", "max", "highest at"]
        yield table(title, header, body)


_BY_AXIS = {"levels by region": _levels_by_region, "periods": _periods}
