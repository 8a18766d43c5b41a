"""Run every case in spfuse and in R, and print whether they agree.

The exit status is 1 if a case fails, or disagrees with no explanation.
"""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from cases import CASES

import spfuse as sf
from spfuse.r._scans import ask_coefclust, ask_scanstatistics
from spfuse.r._session import call_r, missing, versions
from spfuse.r._table import comparison

ANSWERS = Path(__file__).resolve().parent / "answers"
RECORDED = {"scanstatistics": ask_scanstatistics, "coefclust": ask_coefclust}
LINE = "{:<34}{:<16}{:>10}{:>13}  {}"


def tied_counts():
    """Ten grids of counts, against ``genlasso`` at its defaults, without crosscheck's retries."""
    D, lams, coefs, costs = sf.penalties.grid(4, 9), np.linspace(0.05, 1, 20), [], []
    code = "function(y, D, lams) coef(genlasso::genlasso(y, D = D), lambda = lams)$beta"
    for y in np.random.default_rng(0).poisson(2, (10, 36)).astype(float):
        theirs = call_r(code, ["genlasso"], y=y, D=D.toarray(), lams=lams)
        coefs.append(both := (sf.genlasso(y, D=D).coef(lams), theirs))
        costs.append([((b.T - y) ** 2).sum(1) / 2 + lams * abs(D @ b).sum(0) for b in both])
    pairs = {"coefficients": coefs, "objective": costs}
    return comparison({k: tuple(np.swapaxes(v, 0, 1)) for k, v in pairs.items()}, tolerance=1e-7)


def checks():
    """For each R package, its cases as functions that give a table."""
    found = {
        package: {name: lambda make=make: sf.r.crosscheck(make()) for name, make in cases.items()}
        for package, cases in CASES.items()
    }
    found["genlasso"]["tied counts, R's defaults"] = tied_counts
    return found


def verdict(table):
    """One of "agrees", "explained" and "DISAGREES", and the reason.

    Only a convex problem can explain a difference, and only by spfuse's lower objective.
    """
    if table["agrees"].all():
        retried = any("run twice" in note for note in table.attrs.get("notes", []))
        return "agrees", "on R's second run" * retried
    objectives = table[table["quantity"].str.contains("objective")]
    ours, theirs = objectives["spfuse"], objectives["R"]
    rounding = 1e-10 * theirs.abs()
    # A row shows only the lam of the widest gap. A note says if R is better at any other.
    beaten = any("R's objective is the lower" in note for note in table.attrs.get("notes", []))
    if (ours < theirs - rounding).any() and (ours <= theirs + rounding).all() and not beaten:
        row = (theirs - ours).idxmax()
        return "explained", f"objective {ours[row]:.8g} in spfuse, {theirs[row]:.8g} in R"
    return "DISAGREES", ", ".join(table.loc[~table["agrees"], "quantity"])


def compare(package, name, check):
    """Print a case's line, and return its verdict."""
    try:
        table = check()
    except sf.SpfuseError as error:
        print(LINE.format(name, package, "", "", f"FAILED: {error}"))
        return "FAILED"
    word, reason = verdict(table)
    outcome = f"{word}: {reason}" if reason else word
    print(LINE.format(name, package, len(table), f"{table['difference'].max():.1e}", outcome))
    return word


def record(package):
    """Write R's clusters for a package's cases, one case a line."""
    lines = [
        f"{json.dumps(name)}: {json.dumps(RECORDED[package](make()))}"
        for name, make in CASES[package].items()
    ]
    cases, path = ",\n".join(lines), ANSWERS / f"{package}.json"
    path.write_text(f'{{"versions": {json.dumps(versions([package]))}, "cases": {{\n{cases}}}}}\n')
    print(f"Recorded {len(lines)} cases in {path.name}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", action="store_true", help="write R's scans to answers/")
    options = parser.parse_args(argv)
    absent = {package: reason for package in CASES if (reason := missing(package))}
    present = [package for package in CASES if package not in absent]

    print(LINE.format("case", "R package", "quantities", "largest gap", "verdict"))
    counts = {package: Counter() for package in CASES}
    for package, cases in checks().items():
        for name, check in cases.items():
            if package in absent:
                print(LINE.format(name, package, "", "", "absent"))
            counts[package]["absent" if package in absent else compare(package, name, check)] += 1

    total = sum(counts.values(), Counter())
    print()
    for package, count in [*counts.items(), ("all", total)]:
        print(f"{package:<16}" + ", ".join(f"{word}: {n}" for word, n in count.items()))
    for reason in dict.fromkeys(absent.values()):
        print(reason)
    if present:
        print("Versions:", ", ".join(f"{name} {v}" for name, v in versions(present).items()))
    for package in present:
        if options.record and package in RECORDED:
            record(package)
    return int(total["DISAGREES"] + total["FAILED"] > 0)


if __name__ == "__main__":
    sys.exit(main())
