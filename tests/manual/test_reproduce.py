"""The tables of ``make reproduce``, and small runs of each paper's study."""

import os
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import spfuse as sf

ROOT = Path(__file__).resolve().parents[2]

# The benchmarks are not installed, and importing them limits the threads of later subprocesses.
with mock.patch.object(sys, "path", [str(ROOT), *sys.path]), mock.patch.dict(os.environ):
    from benchmarks.reproduce import adaptive_tree, rscc, scan, shade, thesis
    from benchmarks.reproduce.__main__ import run
    from benchmarks.reproduce._table import Cell, Published, Table


def test_a_table_is_markdown_with_means_errors_and_the_papers_figures():
    table = Table("Table 1", ("n", "Method"), {"Groups": 1})
    for ari, groups in ((0.5, 2), (0.7, 4)):
        table.add((10, "one"), "ARI", ari, Published.read("0.65(0.02)"))
        table.add((10, "one"), "Groups", groups, Published("9.0"))
        table.add((10, "other"), "ARI", ari / 2)
    assert table.markdown().splitlines() == [
        "**Table 1**; 2 replicates.",
        "",
        "| n | Method | ARI | Groups |",
        "|---|---|---|---|",
        "| 10 | one | 0.600 (0.100) vs 0.65 (0.020) | **3.0** (1.0) vs 9.0 |",
        "| | other | 0.300 (0.050) | |",
    ]


def test_a_table_refuses_to_state_one_count_for_unequal_cells():
    table = Table("Uneven", ("row",))
    for row in "aaabb":
        table.add((row,), "x", 1.0)
    with pytest.raises(ValueError, match=r"'Uneven' have \[2, 3\] replicates"):
        table.markdown()


def test_the_papers_spreads_become_standard_errors():
    assert Published.read("2.40(3.27)", deviation=True).error == pytest.approx(0.327)
    assert Published.read("3.34(0.054)").error == 0.054
    assert Published.read("0.69").error is None
    percent = Published.share("23.0", out_of=100, replicates=1000)
    assert percent.error == pytest.approx(stats.binom(1000, 0.23).std() / 10)


@pytest.mark.parametrize("error", [None, 0.1])
def test_about_one_honest_cell_in_twenty_is_marked(error):
    rng = np.random.default_rng(0)
    papers, draws = rng.normal(0, 0.1, 2000), rng.standard_normal((2000, 50))
    cells = [
        Cell(Published(f"{paper:.4f}", error), list(values))
        for paper, values in zip(papers, draws, strict=True)
    ]
    assert cells[0].error == pytest.approx(stats.sem(draws[0]))
    assert 0.035 < np.mean([cell.differs for cell in cells]) < 0.065


def test_rounding_and_a_rare_failure_are_not_gaps():
    assert not Cell(Published.read("0.00(0.00)"), [0.0031, 0.0032]).differs
    assert Cell(Published.read("0.000(0.00)"), [0.0031, 0.0032]).differs
    assert not Cell(Published.share("0.95"), [1.0] * 20).differs
    assert Cell(Published.share("0.60"), [1.0] * 20).differs


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["gwr"], "no paper 'gwr'; choose from rscc"), (["--replicates", "1"], "at least 2")],
)
def test_the_command_refuses_bad_arguments(arguments, message, capsys):
    with pytest.raises(SystemExit):
        run(arguments)
    assert message in capsys.readouterr().err


def test_the_command_prints_a_papers_tables_with_the_replicates_asked_for(capsys):
    run(["scan", "--replicates", "2"])
    printed = capsys.readouterr().out
    assert re.findall(r"; (\d+) replicates", printed) == ["2", "2", "2"]
    assert "| 0.50, 0.50 | 29 | 100.0 (0.0) vs 100.0 (0.0) |" in printed
    assert "| Whole | 2 | 100 (0) | 100 (0) |" in printed


def test_the_power_studys_statistic_is_the_scans():
    data = sf.simulate.circular_clusters(size=10).data
    model = sf.scan("y ~ x", data, **scan.WHERE, max_radius=scan.RADIUS)
    ours = scan.largest_f(scan.windows_of(data), data["x"].to_numpy(), data[["y"]].to_numpy())
    assert ours[0] == pytest.approx(model.fit(n_sim=19).clusters["statistic"].iloc[0])


def means(table, column):
    return {
        row: np.mean(cells[column].values) for row, cells in table.rows.items() if column in cells
    }


def test_selection_is_scored_over_all_candidates():
    sim = sf.simulate.sparse_clusters(n=200, p=5)
    results = dict(rscc.fits(sim))
    assert rscc.scores(sim, results["SCC"])[:2] == (3, 2)
    true, false, error = rscc.scores(sim, results["True regions"])
    assert (true, false) == (3, 0)
    assert error < 0.05


def test_the_default_is_scored_in_the_order_of_the_thesiss_coefficients():
    sim = sf.simulate.regional_levels(case=3, sigma=0.5)
    fitted = thesis.default_fit(sim).fittedvalues
    np.testing.assert_allclose(sim.X @ thesis.default_coef(sim), fitted, atol=1e-9)


def test_the_thesiss_figures_stand_beside_their_own_settings():
    (table,) = thesis.one_in_a_cell(range(2))
    assert table.rows[0.5,]["ALOCV, knots"].published.mean == "0.908"
    assert table.rows[3,]["GCV, grid"].published.mean == "0.805"
    assert means(table, "ARI, default")[0.05,] == 1


def test_clear_groups_are_found_by_every_method():
    table, design = Table("", ("Rows", "Method")), shade.Design("balanced", 7, 1, 30)
    shade.add_design(table, design, shade.PAPER["Tables 1 and 2", design], 0)
    assert len(table.rows) == 6
    assert min(means(table, "ARI").values()) > 0.9


def test_two_clusters_of_counts_are_found_but_not_by_a_fixed_tree():
    table = Table("", ("Sites", "Method"))
    adaptive_tree.add_design(table, adaptive_tree.Design("lattice", 2), 0)
    ari = means(table, "ARI")
    assert ari["lattice", "Adaptive tree"] == ari["lattice", "Default"] == 1
    assert ari["lattice", "Fixed tree"] < 0.9
