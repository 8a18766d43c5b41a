"""The HTML report, as its reader meets it: in headless Chromium, from a file."""

import base64
import io
import os
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import spfuse as sf
from spfuse._present.drawing.scales import colour_scale

pytest.importorskip("plotly")

FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
FLAGS += ["--disable-component-update", "--disable-sync"]
SIDE = 8
WINDOWS = {"site": "site", "coords": ("col", "row"), "max_sites": 20}
MARKUP = ["<script>", "</script>", "<b>", "%{x}", "<!--", "$a_b$", "&amp;", "<a href='x'>y</a>"]


@pytest.fixture(scope="module")
def browser():
    lacking = pytest.fail if os.environ.get("SPFUSE_REQUIRE_BROWSER") else pytest.skip
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        path = None
    if path is None:
        lacking("needs playwright, and chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def show(browser, tmp_path):
    """Open a result's report. No page may log an error, or ask for anything but itself."""
    context, trouble = browser.new_context(offline=True, has_touch=True), []
    file = tmp_path / "report.html"
    context.on("console", lambda m: m.type == "error" and trouble.append(m.text))
    context.on("weberror", lambda error: trouble.append(error.error))
    own = ("data:", "blob:", file.as_uri())
    context.on("request", lambda r: r.url.startswith(own) or trouble.append(r.url))

    def opened(result, width=1100, **options):
        assert result.report(file, **options) == file
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(file.as_uri())
        page.wait_for_selector("body[data-ready]")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield opened
    context.close()
    assert not trouble


def lattice(periods=1):
    rng = np.random.default_rng(0)
    site = np.tile(np.arange(SIDE**2), periods)
    data = pd.DataFrame({"site": site, "row": site // SIDE, "col": site % SIDE})
    data["year"] = np.repeat(2000 + np.arange(periods), SIDE**2)
    data["x"], data["job"] = rng.normal(size=len(data)), rng.choice(list("abc"), len(data))
    east, north = data.col >= 4, data.row >= 5
    data["y"] = 1 + 2 * east + (3 * north - 1) * data.x + rng.normal(0, 0.2, len(data))
    data["people"] = 50_000
    data["cases"] = rng.poisson(50 * np.exp(east * (data.year > 2000) + 0.5 * (data.job == "c")))
    return data


def fuse(formula, data, **options):
    where = {"site": "site", "graph": sf.Graph.lattice(SIDE, SIDE), "coords": ("col", "row")}
    return sf.fuse(formula, data, **where | options)


def place(page, index, across, up):
    """The point of the window at these shares of a square map's width and height."""
    plot = page.locator(".plot").nth(index)
    plot.scroll_into_view_if_needed()
    box = plot.locator(".nsewdrag").bounding_box()
    size = min(box["width"], box["height"]) / 1.02
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    return x + (across - 0.5) * size, y - (up - 0.5) * size


def cell(page, index, site):
    return place(page, index, (site % SIDE + 0.5) / SIDE, (site // SIDE + 0.5) / SIDE)


def wait_until(page, condition, argument=None):
    """The report's policy forbids the ``eval`` with which older Playwrights wait for a function."""
    for _ in range(300):
        if page.evaluate(condition, argument):
            return
        page.wait_for_timeout(100)
    pytest.fail(f"never true: {condition}")


def tip(page, xy):
    page.mouse.move(*xy)
    return page.locator(".tip:visible").inner_text().splitlines()


def numbers(lines):
    return [float(one) for one in re.findall(r"-?\d+\.\d{4}", " ".join(lines))]


def colour_at(page, xy):
    png = page.screenshot(clip={"x": xy[0], "y": xy[1], "width": 1, "height": 1})
    return imread(io.BytesIO(png))[0, 0, :3]


def test_hover_gives_each_sites_figures_and_the_colours_are_the_plots(show):
    result = fuse("y ~ local(1 + x)", lattice()).fit()
    page = show(result)
    for index, column in enumerate(result.local_params):
        values = result.local_params[column]
        scale = colour_scale(values.to_numpy())
        for site in (0, 7, 58):
            region, xy = result.regions.loc[site, column], cell(page, index, site)
            lines = tip(page, xy)
            assert lines[0] == str(site)
            assert (
                lines[-1] == f"region {region}, of {(result.regions[column] == region).sum()} sites"
            )
            limits = result.conf_int().loc[f"{column}[{region}]"]
            assert numbers(lines) == pytest.approx([values[site], *limits], abs=6e-5)
            expected = scale.cmap(scale.norm(values[site]))[:3]
            assert colour_at(page, xy) == pytest.approx(expected, abs=0.01)
    text = page.inner_text("main")
    for words in ("linear regression of y", "too narrow", "score after each move", "Moran's I"):
        assert words in text


def test_a_map_zooms_pans_and_resets(show):
    page = show(fuse("y ~ local(1)", lattice()).fit())
    corner, middle = cell(page, 0, 0), cell(page, 0, 27)
    image = page.locator(".plot image").first
    before = image.get_attribute("href")
    page.mouse.move(*middle)
    for _ in range(6):
        page.mouse.wheel(0, -100)
    wait_until(page, "old => document.querySelector('.plot image').href.baseVal != old", before)
    assert tip(page, middle)[0] == "27"
    assert tip(page, corner)[0] in ("9", "18")
    page.mouse.move(*middle)
    page.mouse.down()
    page.mouse.move(*corner, steps=4)
    page.mouse.up()
    page.wait_for_timeout(300)
    assert tip(page, (corner[0] + 1, corner[1]))[0] == "27"
    page.locator(".plot .modebar-btn").nth(2).click()
    page.wait_for_timeout(300)
    assert tip(page, corner)[0] == "0"


def test_the_site_pointed_at_is_outlined_and_a_resize_keeps_the_height(show):
    page = show(fuse("y ~ local(1)", lattice()).fit())
    side = place(page, 0, 2 / SIDE, 1.5 / SIDE)  # of site 9, and no border between regions
    plain = colour_at(page, side).sum()
    page.mouse.move(*cell(page, 0, 9))
    assert colour_at(page, side).sum() < plain - 0.5

    heights = "all => all.map(p => p._fullLayout.height)"
    before = page.locator(".plot").evaluate_all(heights)
    page.set_viewport_size({"width": 700, "height": 900})
    wait_until(
        page, "() => [...document.querySelectorAll('.plot')].every(p => p._fullLayout.width < 700)"
    )
    assert page.locator(".plot").evaluate_all(heights) == before
    assert tip(page, place(page, 0, 0.54, 0.54))[0] == "36"


def test_a_panel_of_counts_on_a_phone(show):
    formula = "cases ~ steps(year) + levels(job) + local(1, per=year)"
    result = fuse(formula, lattice(3), family="poisson", exposure="people").fit()
    page = show(result, width=375)
    page.locator("input[type=range]").fill("1")
    page.touchscreen.tap(*cell(page, 0, 7))
    lines = page.locator(".tip:visible").inner_text().splitlines()
    name = f"Intercept[year=2001][{result.regions.loc[7, 'Intercept[year=2001]']}]"
    assert lines[:2] == ["7", "year 2001"]
    assert lines[2].startswith("rate ratio")
    assert numbers(lines) == pytest.approx(list(result.ratios().loc[name]), abs=6e-5)
    drawn = page.locator("#effects .plot").evaluate_all("all => all.map(p => p.data.at(-1))")
    assert drawn[0]["y"] == pytest.approx(list(np.exp(result.effects["year"].estimate)))
    assert sorted(drawn[1]["x"]) == pytest.approx(sorted(np.exp(result.effects["job"].estimate)))


def test_a_shrunken_fit_on_polygons_has_no_intervals(show):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    data = lattice()
    shapes = shapely.box(data.col, data.row, data.col + 1, data.row + 1).to_numpy().copy()
    shapes[9] = shapes[9].difference(shapely.box(1.3, 1.3, 1.7, 1.7))
    result = sf.fuse("y ~ local(1)", geopandas.GeoDataFrame(data, geometry=shapes)).fit("lasso")
    page = show(result)
    lines = tip(page, cell(page, 0, 13))
    assert numbers(lines) == pytest.approx([result.local_params.Intercept[13]], abs=6e-5)
    assert "interval" not in " ".join(lines)
    page.mouse.move(*cell(page, 0, 9))  # the hole
    assert page.locator(".tip:visible").count() == 0
    assert "shrunken" in page.inner_text("#why-there-are-no-intervals")
    assert page.locator("#tuning img").count() == 1


def test_scattered_points_answer_with_the_nearest_site(show):
    rng = np.random.default_rng(1)
    xy = rng.uniform(size=(400, 2))
    data = pd.DataFrame(xy, columns=["e", "n"]).assign(y=rng.normal(size=400), west=xy[:, 0] < 0.5)
    page = show(sf.fuse("y ~ local(1)", data, coords=("e", "n")).oracle("west"))
    for spot in ([0.5, 0.5], [0.3, 0.6], [0.7, 0.35]):
        site = int(tip(page, place(page, 0, *spot))[0])
        distance = np.hypot(*(xy - spot).T)
        assert distance[site] < distance.min() + 0.02  # the outline's margin shifts the frame


@pytest.mark.parametrize(
    ("formula", "where", "figures"),
    [
        ("y ~ x + trend(year)", None, 2),
        ("y ~ local(1)", {"coords": None}, 2),
        ("y ~ local(1)", {"coords": None, "graph": sf.Graph.chain(SIDE**2)}, 2),
        ("y ~ regimes(1 + x) + local(levels(job))", {}, 5),
    ],
    ids=["no map", "schematic", "chain", "groups and levels"],
)
def test_other_kinds_of_fit(show, formula, where, figures):
    data = lattice(5)
    data["y"] += (data.job == "b") + 2.0 * (data.job == "c")
    model = sf.fuse(formula, data) if where is None else fuse(formula, data, **where)
    page = show(model.fit())
    assert page.locator(".plot[data-drawn]").count() == figures
    assert page.locator(".omitted").count() == 0


@pytest.mark.parametrize("counts", [True, False])
def test_a_scan(show, counts):
    if counts:
        scan = sf.scan_counts("cases", lattice(3), time="year", population="people", **WINDOWS)
    else:
        scan = sf.scan("y ~ x", lattice(), **WINDOWS)
    result = scan.fit(n_sim=39)
    page, first = show(result), result.clusters.iloc[0]
    lines = tip(page, cell(page, 0, first.members[0]))
    assert lines[:3] == [
        str(first.members[0]),
        f"cluster 1: {first['size']} sites",
        f"p = {first.pvalue:.3g}",
    ]
    assert (f"year {first.get('start')}" in " ".join(lines)) == counts
    assert page.locator("#against-chance img").count() == 1 + counts
    assert "Where they are" in page.inner_text("#summary")


def test_markup_in_names_stays_text(show):
    data = lattice(len(MARKUP))
    data["site"] = [f"{MARKUP[site % SIDE]}{site}" for site in data.site]
    data["job"] = np.array(MARKUP)[data.year - 2000]
    data = data.rename(columns={"x": "<b>%{x}", "y": "</script><i>"})
    formula = "Q('</script><i>') ~ local(1 + Q('<b>%{x}')) + levels(job)"
    result = sf.fuse(formula, data, site="site", coords=("col", "row")).fit()
    page = show(result, title="</title><script>")
    assert page.title() == page.inner_text("h1") == "</title><script>"
    assert page.locator("script").count() == 3
    assert page.locator("main b:not(.tip b), main i:not([style]), .plot a[*|href]").count() == 0
    assert [tip(page, cell(page, 1, i))[0] for i in range(SIDE)] == list(data.site[:SIDE])
    assert page.locator("figcaption").nth(1).inner_text().startswith("Q('<b>%{x}'): ")
    levels = page.locator("#effects .plot")
    assert set(levels.locator(".ytick").all_text_contents()) == set(MARKUP)
    for row, name in enumerate(levels.locator(".ytick").all_text_contents()):
        levels.evaluate("(p, i) => Plotly.Fx.hover(p, [{curveNumber: 0, pointNumber: i}])", row)
        levels.locator(".hovertext", has_text=f"job {name}").wait_for()


SAVED = {
    "search": lambda: fuse("y ~ local(1 + x)", lattice()).fit(),
    "lasso": lambda: fuse("y ~ local(1)", lattice()).fit("lasso"),
    "counts": lambda: fuse(
        "cases ~ steps(year) + levels(job) + local(1, per=year)",
        lattice(3),
        family="poisson",
        exposure="people",
    ).fit(),
    "scan": lambda: sf.scan("y ~ x", lattice(), **WINDOWS).fit(n_sim=39),
    "scan of counts": lambda: sf.scan_counts(
        "cases", lattice(3), time="year", population="people", **WINDOWS
    ).fit(n_sim=39),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_loaded_result_gives_the_same_report(kind, tmp_path):
    def lines(result):
        return result.report(tmp_path / "r.html").read_text("utf-8").splitlines()

    result, file = SAVED[kind](), tmp_path / "result.spfuse"
    whole = lines(result)
    result.save(file)
    assert set(lines(sf.load(file))) ^ set(whole) == set()

    result.save(file, data=False)
    loaded = sf.load(file)
    assert loaded._repr_html_() == loaded.summary().as_html()
    bare = lines(loaded)
    if "scan" not in kind:  # only the diagnostics need the rows
        whole = whole[: whole.index("<h2>Diagnostics</h2>")] + whole[whole.index("</main>") :]
        assert "Left out of this report" in bare[bare.index("<h2>Diagnostics</h2>") + 1]
    assert set(whole) - set(bare) == set()


def test_maps_share_one_copy_of_the_geometry(tmp_path):
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.uniform(size=(3000, 7)), columns=list("enyabcd"))
    data["west"], sizes = data.e < 0.5, []
    for terms in ("1", "a + b + c + d"):
        result = sf.fuse(f"y ~ local({terms})", data, coords=("e", "n")).oracle("west")
        text = result.report(tmp_path / "r.html").read_text("utf-8")
        sizes.append(len(base64.b64decode(re.search('"text/plain">(.*?)<', text)[1])))
    assert sizes[1] < 1.1 * sizes[0] < 70 * len(data)


def test_refusals_leave_the_old_file(tmp_path, monkeypatch):
    result, file = fuse("y ~ local(1)", lattice()).fit(), tmp_path / "r.html"
    file.write_text("old")
    with pytest.raises(sf.SpfuseError, match="folder exists"):
        result.report(tmp_path / "nowhere" / "r.html")
    with pytest.raises(sf.InputError, match="title must be text"):
        result.report(file, title=3)
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(sf.SpfuseError, match=r"\[report\]"):
        result.report(file)
    assert file.read_text() == "old"


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_a_posterior_adds_its_maps_probabilities_and_diagnostics(show):
    data = lattice(4)
    data["cases"] = np.random.default_rng(1).poisson(
        40 * np.exp((data.col >= 4) + (data.year > 2001))
    )
    result = fuse("cases ~ local(1) + steps(year)", data, family="poisson", exposure="people").fit()
    risk = result.posterior(80, chains=2).relative()
    value = float(f"{risk.mean['Intercept'].max():.4g}")  # the east's
    page = show(result, posterior=risk, threshold=value)
    estimate, exceedance, borders = 2, 3, 4  # after the fit's map and its steps
    for site in (0, 63):
        lines = tip(page, cell(page, estimate, site))
        own = [one["Intercept"][site] for one in (risk.mean, *risk.interval())]
        assert lines[1].startswith("relative risk")
        np.testing.assert_allclose(numbers(lines[:3]), own, atol=1e-4)
    chance = risk.exceedance(value)["Intercept"][63]
    assert 0.2 < chance < 0.8 and lines[3] == f"above {value}: {chance:.0%}"
    page.mouse.move(0, 0)
    sure, unsure = (colour_at(page, cell(page, exceedance, site)) for site in (0, 63))
    assert np.ptp(sure) > 0.3 and np.ptp(unsure) < 0.02
    on, off = (colour_at(page, place(page, borders, across, 0.45)) for across in (0.5, 0.25))
    assert on.max() < 0.5 and off.min() > 0.7
    assert tip(page, cell(page, borders, 27))[1] == "its likeliest border: over 99%"

    bars = page.locator(".plot").nth(6).evaluate("plot => plot.data[0].y")
    assert bars == risk.changes["year"].tolist() and bars[2] > 0.9
    text = page.locator("#posterior").inner_text()
    assert "Split R-hat" in text and re.search(r"Intercept\s+over 99%\s+2 \(", text)
