"""Users' text stays text: in HTML, LaTeX, CSV and every plot."""

import csv
import io
import re
from html.parser import HTMLParser
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

import spfuse as sf
from spfuse._present.plots.paths import coefficient_paths

NAMES = ["<script>", "</script>", "<b>", "%{x}", "50%_x", "&#{}~^|", "=1+1", "@A1", "-x", "+x,y"]
LATEX_WORDS = {
    r"\textbackslash{}": "\\",
    r"\textasciitilde{}": "~",
    r"\textasciicircum{}": "^",
}


def named(text):
    """A panel whose columns, sites, periods and levels all carry ``text``."""
    rng = np.random.default_rng(0)
    site, period = np.tile(np.arange(16), 6), np.repeat(np.arange(6), 16)
    x, level = rng.normal(size=96), rng.integers(3, size=96)
    mean = 3 + 0.5 * (site % 4 > 1) + 0.5 * (period > 2) + 0.3 * level + 0.3 * x
    columns = {
        "y": rng.poisson(np.exp(mean)),
        "x": x,
        "n": 1000,
        "site": [f"{text}{i}" for i in site],
        "t": pd.Categorical([f"{text}{t}" for t in period], ordered=True),
        "job": [f"{text}{j}" for j in level],
    }
    return pd.DataFrame({text + k: v for k, v in columns.items()} | {"e": site % 4, "u": site // 4})


def model(text, terms, chain=False):
    data, quoted = named(text), {k: f"Q({text + k!r})" for k in ("y", "x", "t", "job")}
    ids = data[text + "site"].unique()
    where = {"coords": ("e", "u")}
    if chain:
        where = {"graph": sf.Graph.from_edges(list(pairwise(ids)))}
    formula = ("{y} ~ " + terms).format(**quoted)
    return sf.fuse(
        formula, data, site=text + "site", family="poisson", exposure=text + "n", **where
    )


def scan(text):
    roles = {"site": text + "site", "time": text + "t", "population": text + "n"}
    return sf.scan_counts(text + "y", named(text), coords=("e", "u"), max_sites=6, **roles).fit(
        n_sim=19
    )


@pytest.fixture(scope="module", params=NAMES)
def summaries(request):
    result = model(request.param, "regimes(1 + {x}) + steps({t}) + levels({job})").fit()
    return request.param, [result.summary(), scan(request.param).summary()]


def test_html(summaries):
    text, made = summaries
    for summary in made:
        parser, tags, words = HTMLParser(), set(), []
        parser.handle_starttag = lambda tag, _, tags=tags: tags.add(tag)
        parser.handle_data = words.append
        parser.feed(summary.as_html())
        assert tags <= {"table", "caption", "tr", "th", "td", "p", "br"}
        assert "".join(words).count(text) == summary.as_text().count(text) > 0


def test_csv(summaries):
    text, made = summaries
    for summary in made:
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert any(cell.removeprefix("'").startswith(text) for cell in cells)
        for cell in cells:
            assert not re.match(r"\s*[-+=@]", cell) or re.fullmatch(r"--|-[\d.,e+-]+", cell)
        assert not any(re.fullmatch(r"'-[\d.,]+", cell) for cell in cells)


def read_latex(source):
    """The characters that LaTeX would print. An unescaped special character is an error."""
    source = re.sub(
        r"\\(begin|end)\{\w+\}(\{[lr]+\})?|\\(top|mid|bottom)rule|\\noindent", "", source
    )
    source = re.sub(r"\\multicolumn\{\d+\}\{l\}\{(?:\\textbf\{(.*)\}|(.*))\} ", r"\1\2 ", source)
    source = source.replace(" & ", " ").replace(" & ", " ").replace(" \\\\\n", "\n")
    words = "|".join(map(re.escape, LATEX_WORDS))
    printed = []
    for token in re.findall(rf"{words}|\\[&%$#_{{}}]|\$[-<>|]\$|\{{[][*]\}}|.", source):
        assert token not in list("\\&%$#_{}~^<>|")
        printed.append(LATEX_WORDS.get(token) or token[len(token) > 1])
    return "".join(printed)


def test_latex(summaries):
    text, made = summaries
    for summary in made:
        assert read_latex(summary.as_latex()).count(text) == summary.as_text().count(text)


def test_latex_of_every_special_character():
    level = "\\input{x} $a_b$ & 50% #1 ~^ <|> [*]"
    data = pd.DataFrame({"y": [0.0, 1, 5, 7], "g": ["A", "A", level, level]})
    result = sf.fuse("y ~ g + steps(t)", data.assign(t=[0, 1, 0, 1])).oracle([])
    assert level in read_latex(result.summary().as_latex())


PLOTS = {
    "maps and effects": lambda s: (
        model(s, "local(1 + {x}) + steps({t}) + levels({job})").fit().plot()
    ),
    "groups": lambda s: model(s, "regimes(1 + {x})").fit().plot(),
    "chain": lambda s: model(s, "local(1) + local(levels({job}))", chain=True).fit().plot(),
    "heat map": lambda s: model(s, "local(1, per={t})").fit().plot(),
    "periods": lambda s: model(s, "steps({t}) + local(1, per={t})").fit().plot(periods=2),
    "tuning": lambda s: (
        model(s, "local(1, per={t})").fit(sf.FusedLasso(per_period=True)).plot_tuning()
    ),
    "diagnostics": lambda s: model(s, "local(1)", chain=True).fit().diagnostics().plot(),
    "stability": lambda s: (
        model(s, "local({x}) + steps({t}) + levels({job})").fit().stability(n_boot=2).plot()
    ),
    "scan": lambda s: scan(s).plot(),
    "path": lambda s: coefficient_paths(np.array([2.0, 1.0]), np.eye(2), [s, "b"], 1.5, None),
}


@pytest.mark.parametrize("text", ["_$a_b$", "$"])
@pytest.mark.parametrize("plot", PLOTS)
def test_plots(plot, text, monkeypatch):
    formulas, parse = [], MathTextParser.parse

    def noted(self, source, *args, **options):
        formulas.append(source)
        return parse(self, source, *args, **options)

    monkeypatch.setattr(MathTextParser, "parse", noted)
    figure = PLOTS[plot](text)
    figure.draw_without_rendering()
    pyplot.close(figure)
    assert all(source.startswith(r"$\mathdefault") for source in formulas)  # a log axis's ticks
    assert any(text in one.get_text().replace(r"\$", "$") for one in figure.findobj(Text))
