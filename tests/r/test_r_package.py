"""The R package: its check, its numbers beside Python's, and its formulas beside lm's."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spfuse as sf
from spfuse._methods.registry import METHODS

PACKAGE = Path(__file__).resolve().parents[2] / "r_compat" / "spfuse"

pytestmark = pytest.mark.r("reticulate")

PRELUDE = r"""
library(spfuse)
same <- function(a, b, tolerance = 1e-7) {
  verdict <- all.equal(a, b, tolerance = tolerance)
  if (!isTRUE(verdict)) stop(deparse1(sys.call()), ": ", toString(verdict))
}
says <- function(code, text, class = "spfuse_input_error") {
  found <- tryCatch(code, error = identity, warning = identity)
  if (!inherits(found, class) || !grepl(text, conditionMessage(found), fixed = TRUE)) {
    stop("expected ", text, " but got ", toString(found))
  }
}
set.seed(1)
d <- expand.grid(east = 1:12, north = 1:12)
n <- nrow(d)
d <- transform(
  d, x = runif(n, 1, 3), a = rnorm(n), b = rnorm(n), my.var = rnorm(n), lambda = rnorm(n),
  g = sample(3, n, TRUE), w = runif(n, 1, 2), flag = runif(n) > 0.5, s = rpois(n, 5),
  f = rpois(n, 7), text = sample(c("NA", "b c", "it's"), n, TRUE),
  h = factor(sample(c("low", "high"), n, TRUE), c("unused", "low", "high")),
  o = ordered(sample(c("S", "M", "L"), n, TRUE), c("S", "M", "L"))
)
d$`floor area` <- rnorm(n)
d$y <- 1 + d$a + 3 * (d$east > 6) * d$b + rnorm(n, sd = 0.1)
xy <- c("east", "north")
"""


def run(command, folder):
    # An R that rpy2 started in this process leaves marks that a new R must not inherit.
    env = {k: v for k, v in os.environ.items() if not k.endswith("_SESSION_INITIALIZED")}
    libraries = filter(None, [str(folder / "spfuse.Rcheck"), env.get("R_LIBS")])
    env |= {
        "RETICULATE_PYTHON": sys.executable,
        "R_LIBS": os.pathsep.join(libraries),
        "R_PROFILE_USER": str(folder / "profile.R"),
        "_R_CHECK_FORCE_SUGGESTS_": "false",
    }
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Where the package was built and checked, which also installs it in spfuse.Rcheck."""
    folder = tmp_path_factory.mktemp("r_package")
    try:
        run(["Rscript", "-e", "reticulate::py_eval('1')"], folder)
    except AssertionError:
        required = "reticulate" in os.environ.get("SPFUSE_REQUIRE_R", "")
        (pytest.fail if required else pytest.skip)("this reticulate cannot start this Python")
    # The check reads the index of each repository: an empty one keeps it off the network.
    index = folder / "src" / "contrib" / "PACKAGES"
    index.parent.mkdir(parents=True)
    index.touch()
    (folder / "profile.R").write_text(f'options(repos = c(CRAN = "{folder.as_uri()}"))\n')
    run(["R", "CMD", "build", str(PACKAGE)], folder)
    run(["R", "CMD", "check", "--no-manual", *map(str, folder.glob("*.tar.gz"))], folder)
    return folder


def rscript(folder, code):
    (folder / "script.R").write_text(PRELUDE + code)
    return run(["Rscript", "script.R"], folder)


def test_check_finds_no_error_or_warning(folder):
    log = (folder / "spfuse.Rcheck" / "00check.log").read_text()
    assert "Status:" in log
    assert "WARNING" not in log and "ERROR" not in log, log
    assert f"Version: {sf.__version__}\n" in (PACKAGE / "DESCRIPTION").read_text()


@pytest.mark.r("spData", "spdep")
def test_nc_sids_gets_pythons_numbers(folder):
    code = """
    data(nc.sids, package = "spData")
    write.csv(nc.sids, "nc.csv")
    spdep::write.nb.gal(ncCR85.nb, "nc.gal", oldstyle = FALSE, shpfile = "nc", ind = "id")
    shuffled <- nc.sids[sample(100), ]
    fit <- fuse(SID74 ~ local(1), shuffled, graph = ncCR85.nb, site = CNTY.ID, family = poisson,
                exposure = BIR74, dispersion = 1)
    write.csv(cbind(coef(fit), confint(fit, level = 0.9)), "params.csv")
    write.csv(predict(fit, nc.sids), "predicted.csv")
    lasso <- fuse(I(NWBIR74 / BIR74) ~ log(BIR74) + local(1), nc.sids, site = "CNTY.ID",
                  graph = spdep::nb2listw(ncCR85.nb), method = "lasso", options = list(lam = 0.05))
    write.csv(coef(lasso, "local"), "lasso.csv")
    says(confint(lasso), "refit()", "spfuse_error")
    same(rownames(confint(refit(lasso))), names(coef(refit(lasso))))
    says(fuse(SID74 ~ local(1), nc.sids, graph = ncCR85.nb), "Ashe")
    counts <- scan_counts(SID74, nc.sids, population = BIR74, lonlat = c("lon", "lat"), n_sim = 99)
    write.csv(transform(counts$clusters, members = sapply(members, toString)), "counts.csv")
    slopes <- scan_coef(sqrt(NWBIR74) ~ sqrt(BIR74), nc.sids, lonlat = c("lon", "lat"),
                        adjust = ~ log(BIR79), max_sites = 20, n_sim = 99, seed = 3)
    write.csv(coef(slopes), "slopes.csv")
    print(counts)
    print(summary(slopes))
    """
    printed = rscript(folder, code)
    assert "Clusters, in the order found" in printed and "sqrt(BIR74)" in printed

    def read(name):
        return pd.read_csv(folder / f"{name}.csv", index_col=0)

    nc, lonlat = read("nc").rename(columns={"CNTY.ID": "id"}), ("lon", "lat")
    places = {"site": "id", "graph": sf.Graph.read(folder / "nc.gal")}
    fit = sf.fuse(
        "SID74 ~ local(1)", nc, family="poisson", exposure="BIR74", dispersion=1, **places
    ).fit()
    assert len(fit.params) > 1
    np.testing.assert_allclose(read("params"), np.c_[fit.params, fit.conf_int(0.1)], rtol=1e-7)
    np.testing.assert_allclose(read("predicted")["x"], fit.fittedvalues, rtol=1e-7)

    model = sf.fuse("I(NWBIR74 / BIR74) ~ np.log(BIR74) + local(1)", nc, **places)
    local = model.fit(sf.FusedLasso(lam=0.05)).local_params
    np.testing.assert_allclose(read("lasso").loc[local.index], local, atol=1e-7)

    counts = sf.scan_counts("SID74", nc, population="BIR74", lonlat=lonlat).fit(n_sim=99).clusters
    assert read("counts")["members"].tolist() == [", ".join(ids) for ids in counts["members"]]
    numbers = ["statistic", "pvalue", "expected"]
    np.testing.assert_allclose(read("counts")[numbers], counts[numbers])

    slopes = sf.scan(
        "np.sqrt(NWBIR74) ~ np.sqrt(BIR74)", nc, lonlat=lonlat, adjust="np.log(BIR79)", max_sites=20
    )
    np.testing.assert_allclose(read("slopes")["x"], slopes.fit(n_sim=99, seed=3).params)


def test_spellings_mean_what_they_do_in_lm(folder):
    code = r"""
    twice <- function(v) 2 * v
    d$`__import__('sys').exit(3)` <- rnorm(n)
    # One plain step, which spfuse must find and lm is told, makes the two models the same.
    d$late <- as.double(d$north > 6)
    d$y <- d$y + 50 * d$late
    d$s <- d$s + 30 * d$late
    d$won <- factor(runif(n) < 0.15 + 0.7 * d$late, labels = c("no", "yes"))
    new <- d[c(9, 2, 100), ]
    plus <- function(formula, term) {
      formula[[3]] <- call("+", formula[[3]], term)
      formula
    }
    stepped <- function(formula) plus(formula, quote(steps(late)))
    told <- function(formula) plus(formula, quote(late))
    same_coef <- function(ours, theirs, ...) {
      shared <- setdiff(names(coef(theirs)), "late")
      same(head(coef(ours), -1), coef(theirs)[shared], ...)
      wald <- if (inherits(theirs, "glm")) confint.default else confint
      same(confint(ours, shared), wald(theirs, shared), 1e-4)
    }
    for (formula in c(
      y ~ log(x) + factor(g) + I(x^2), y ~ a * h + b:text, y ~ (a + b + flag)^2 - a:b,
      y ~ h + a - 1, y ~ h / a + o, y ~ my.var + `floor area` + lambda, y ~ h:o - 1,
      log(y + 20) ~ poly(a, 2) + scale(b) + center(w) + twice(my.var), y ~ a + offset(2 * b),
      y ~ `__import__('sys').exit(3)` + splines::ns(x, 3), y ~ . - late - north - s, y ~ 1,
      y ~ cbind(a, b)[, 1]
    )) {
      ours <- fuse(stepped(formula), d, weights = w)
      theirs <- lm(told(formula), d, weights = w)
      same_coef(ours, theirs)
      same(predict(ours, new), predict(theirs, new))
      same(AIC(ours), AIC(theirs))
    }
    for (formula in c(cbind(s, f) ~ a + h, won ~ a, won == "no" ~ a)) {
      ours <- fuse(stepped(formula), d, family = binomial())
      theirs <- glm(told(formula), binomial, d)
      same_coef(ours, theirs, 1e-5)
      same(predict(ours, new, type = "link"), predict(theirs, new), 1e-5)
    }
    ours <- fuse(stepped(s ~ a + offset(log(x))), d, family = "poisson", offset = log(w))
    theirs <- glm(told(s ~ a + offset(log(x))), poisson, d, offset = log(w))
    same(predict(ours, new), predict(theirs, new, type = "response"), 1e-5)

    holes <- transform(d, a = replace(a, g == 3, NA), text = replace(text, 1:5, NA))
    formula <- y ~ a + factor(g) + text
    says(fuse(stepped(formula), holes), "rows", "spfuse_warning")
    ours <- suppressWarnings(fuse(stepped(formula), holes))
    same_coef(ours, lm(told(formula), holes))
    says(predict(ours, d), "factor(g) has the level '3'")

    d$y <- d$y - 50 * d$late
    fit <- fuse(y ~ a + local(twice(b)), d, coords = xy)
    same(unname(fitted(fit)), unname(fitted(lm(y ~ a + b:I(east > 6), d))), 0.02)
    same(predict(fit, new), fitted(fit)[rownames(new)])
    same(names(coef(fit, "local")), "twice(b)")
    stopifnot(grepl("local(twice(b))", summary(fit), fixed = TRUE))

    d$day <- as.Date("2020-01-01") + d$north
    d$z <- 5 * (d$north >= 8) + 3 * (d$o == "L") + rnorm(n, sd = 0.1)
    timed <- fuse(z ~ steps(day) + levels(o), d)
    same(timed$change_points, list(day = as.Date("2020-01-09")))
    same(predict(timed, d[1:4, ]), fitted(timed)[1:4])

    says(fuse(y ~ log(x) + local(log(x)), d, coords = xy), "log(x) is both global")
    says(fuse(y ~ a:local(b), d, coords = xy), "interaction")
    says(fuse(y ~ local(a, b), d, coords = xy), "Join its terms")
    says(fuse(y ~ log(local(x)) + local(b), d, coords = xy), "whole term")
    says(fuse(y ~ local(b), d, coords = xy, options = list(select = NA)), "select must not be NA")
    says(fuse(y ~ local(1), d), "needs a map")
    says(fuse(y ~ a, d, site = "county"), "'county' is not in the data")
    says(fuse(s ~ a, d, family = poisson("sqrt")), "sqrt link")
    says(fuse(y ~ a, d, options = list(lamda = 1)), "lamda", "spfuse_error")
    says(predict(unserialize(serialize(fit, NULL)), new), "Fit it again")
    cat("done")
    """
    assert rscript(folder, code).endswith("done")


@pytest.mark.r("sf", "spdep")
def test_sf_objects_and_plots(folder):
    code = """
    points <- sf::st_as_sf(d, coords = xy)
    fit <- fuse(y ~ a + local(I(b)), points)
    same(coef(fit), coef(fuse(y ~ a + local(I(b)), d, coords = xy)))
    same(predict(fit, points[5:6, ]), fitted(fit)[5:6])

    nc <- sf::st_read(system.file("shape/nc.shp", package = "sf"), quiet = TRUE)
    formula <- I(NWBIR74 / BIR74) ~ local(1)
    counties <- fuse(formula, nc)
    same(fitted(counties), fitted(fuse(formula, nc, graph = spdep::poly2nb(nc))))

    pdf("maps.pdf", compress = FALSE)
    plot(fit, columns = "I(b)", dpi = 40)
    plot(counties, dpi = 40)
    plot(scan_counts(SID74, nc, population = BIR74, n_sim = 19), dpi = 40)
    dev.off()
    """
    rscript(folder, code)
    drawn = (folder / "maps.pdf").read_bytes()
    assert b"/Count 3" in drawn and drawn.count(b"/Subtype /Image") >= 3


@pytest.mark.r("spData")
def test_the_manuals_example_runs(folder):
    page = (PACKAGE.parents[1] / "docs/r_package.md").read_text(encoding="utf-8")
    (folder / "manual.R").write_text(page.split("```r\n")[1].split("```")[0])
    assert "Clusters, in the order found" in run(["Rscript", "manual.R"], folder)


def test_the_papers_methods_get_pythons_numbers(folder):
    code = """
    p <- expand.grid(east = 1:4, north = 1:3, year = 1:12)
    p <- transform(p, cell = paste(east, north), my.x = rnorm(144), z = rnorm(144), pop = 200)
    p$y <- p$z + 2 * (p$east > 2) * p$my.x + rnorm(144, sd = 0.2)
    p$cases <- rpois(144, p$pop * exp(-1 + (p$east > 2) + 0.5 * (p$year > 6)))
    write.csv(p, "panel.csv")
    run <- function(formula, method, ...) {
      fit <- fuse(formula, p, site = cell, coords = xy, method = method, ...)
      stopifnot(fit$converged, is.logical(fit$tuning$chosen), any(fit$tuning$chosen))
      same(predict(fit, p), fitted(fit))
      write.csv(fitted(fit), paste0(method, ".csv"))
      cat(summary(fit))
      fit
    }
    scc <- run(y ~ z + local(1 + my.x), "scc")
    says(confint(scc), "refit()", "spfuse_error")
    rscc <- run(y ~ local(1 + my.x + z), "rscc", options = list(adaptive = FALSE, max_df = 40))
    shade <- run(y ~ z + regimes(1 + my.x), "shade", options = list(psi = c(0.5, 1), c0 = 1))
    same(length(unique(shade$regions$my.x)), 2)
    same(rownames(confint(shade)), names(coef(shade)))
    from <- function(start) {
      fuse(y ~ z + regimes(1 + my.x), p, site = cell, coords = xy, method = "shade",
           options = list(start = start, psi = 1, lam = 0.3))
    }
    same(from(coef(shade, "local")[12:1, 2:1])$regions, shade$regions)
    says(from(coef(shade, "local")[-1, ]), "start lacks finite values for 1 sites")
    tree <- fuse(cases ~ regimes(1) + steps(year), p, site = cell, coords = xy, family = poisson,
                 exposure = pop, method = "adaptive_tree", options = list(max_iter = 5000))
    same(tree$change_points, list(year = 7))
    write.csv(fitted(tree), "adaptive_tree.csv")
    says(fuse(y ~ steps(year), p, method = "scc"), "SCC cannot fit steps()")
    """
    printed = rscript(folder, code)
    assert all(title in printed for title in ("SCC", "RSCC", "SHADE", "my.x"))

    panel = pd.read_csv(folder / "panel.csv", index_col=0).rename(columns={"my.x": "x"})
    places = {"site": "cell", "coords": ("east", "north")}
    counts = {"family": "poisson", "exposure": "pop"}
    for name, formula, method, options in [
        ("scc", "y ~ z + local(1 + x)", sf.SCC(), {}),
        ("rscc", "y ~ local(1 + x + z)", sf.RSCC(adaptive=False, max_df=40), {}),
        ("shade", "y ~ z + regimes(1 + x)", sf.Shade(psi=[0.5, 1], c0=1), {}),
        ("adaptive_tree", "cases ~ regimes(1) + steps(year)", sf.AdaptiveTree(), counts),
    ]:
        ours = sf.fuse(formula, panel, **places, **options).fit(method).fittedvalues
        np.testing.assert_allclose(pd.read_csv(folder / f"{name}.csv")["x"], ours, atol=1e-4)


def test_the_bridge_knows_every_method():
    bridge = runpy.run_path(str(PACKAGE / "inst" / "python" / "spfuse_bridge.py"))
    assert bridge["_METHODS"] == METHODS


def test_fields_and_robust_errors_get_pythons_numbers(folder):
    code = """
    d$y <- d$a + 3 * (d$east > 6) + sin(d$north / 3) * d$my.var + rnorm(n, sd = 0.1)
    d$y[17] <- 40
    write.csv(d, "fields.csv")
    fit <- fuse(y ~ a + varying(1) + smooth(my.var), d, coords = xy)
    same(rownames(fit$structure), c("(Intercept)", "my.var"))
    same(fit$structure$kind, c("borders", "drift"))
    same(rownames(fit$outliers)[1], "17")
    write.csv(predict(fit, transform(d[1:5, ], east = east + 0.3)), "between.csv")
    print(fit)
    stopifnot(grepl("my.var", summary(fit), fixed = TRUE))

    d$y <- d$a + 3 * (d$east > 6) + rnorm(n, sd = 0.1)
    same(nrow(fuse(y ~ a + local(1), d, coords = xy, errors = "robust")$outliers), 0)
    stopifnot(is.null(fuse(y ~ a + varying(1), d, coords = xy, errors = "independent")$outliers))
    says(fuse(y ~ exp(smooth(a)) + local(1), d, coords = xy), "whole term")
    says(fuse(y ~ varying(a, per = g), d, coords = xy), "Cannot read")
    says(fuse(y ~ varying(1), d, coords = xy, method = "lasso"), "method='search'")
    says(scan_coef(y ~ smooth(a), d, coords = xy), "no marker")

    smooth <- function(v) v / 2
    own <- fuse(y ~ smooth(a) + local(1), d, coords = xy)
    same(coef(own)[["smooth(a)"]], coef(lm(y ~ smooth(a) + I(east > 6), d))[["smooth(a)"]])
    """
    printed = rscript(folder, code)
    assert "Structure:" in printed and "outliers" in printed
    data = pd.read_csv(folder / "fields.csv").rename(columns={"my.var": "v"})
    fit = sf.fuse("y ~ a + varying(1) + smooth(v)", data, coords=("east", "north")).fit()
    ours = fit.predict(data[:5].assign(east=data.east + 0.3))
    np.testing.assert_allclose(pd.read_csv(folder / "between.csv")["x"], ours, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_the_posterior_and_intervals_get_pythons_numbers(folder):
    code = """
    p <- expand.grid(east = 1:5, north = 1:4, year = 2001:2004)
    p <- transform(p, id = 1e5 * east + north - 1, my.x = rnorm(80), pop = 100)
    p$cases <- rpois(80, 30 * exp((p$east > 2) + 0.2 * p$my.x + (p$year > 2002)))
    write.csv(p, "counts.csv")
    fit <- fuse(cases ~ local(1 + my.x) + steps(year), p, site = id, coords = xy, family = poisson,
                exposure = pop)
    post <- posterior(fit, draws = 80, seed = 2)
    risk <- update(post, scale = "relative", threshold = c("(Intercept)" = 1.3), level = 0.9)
    same(unique(risk$sites$term), names(coef(fit, "local")))
    same(update(risk, level = 0.5)$sites$exceedance, risk$sites$exceedance)
    same(update(risk, scale = "linear", level = 0.95)$sites, post$sites)
    write.csv(risk$sites, "sites.csv")
    write.csv(risk$borders, "borders.csv")
    same(with(post$changes$year, period[probability > 0.9]), 2003)
    same(sum(post$n_regions$probability), 3)
    same(names(post$diagnostics), c("r_hat", "ess"))

    east <- unique(p$id[p$east > 2])
    contrast <- site_contrast(risk, east)
    write.csv(contrast, "contrast.csv")
    same(site_contrast(risk, unique(risk$sites$site) %in% east), contrast)
    same(site_contrast(risk, east, setdiff(p$id, east)), contrast)
    same(site_average(post, c("100000" = 2))$mean, post$sites$mean[post$sites$site == 1e5])

    new <- p[c(3, 70), ]
    narrow <- predict(fit, new, interval = "confidence", level = 0.8, posterior = post)
    wide <- predict(fit, new, interval = "prediction", level = 0.8, posterior = risk)
    same(narrow[, "fit"], predict(fit, new))
    write.csv(cbind(narrow, wide), "intervals.csv")
    same(dim(predict(fit, interval = "prediction", posterior = post)), c(80, 3))

    pdf("posterior.pdf", compress = FALSE)
    plot(risk, columns = "my.x", dpi = 30)
    plot(post, kind = "exceedance", threshold = c(my.x = 0), dpi = 30)
    dev.off()
    print(risk)

    says(posterior(fit, scale = "log"), "scale must be")
    says(update(post, threshold = 1:2), "threshold must be one number")
    says(update(post, threshold = c(z = 1)), "'z' is not")
    says(site_average(post, 7), "The site 7")
    says(predict(fit, new, type = "link", interval = "prediction"), "only with type")
    says(predict(fit, new, interval = "confidence", posterior = fit), "result of posterior()")
    says(plot(unserialize(serialize(post, NULL))), "Fit it again")
    timed <- posterior(fuse(log(cases) ~ steps(year), p), draws = 40)
    same(c(nrow(timed$sites), nrow(timed$borders), nrow(timed$changes$year)), c(0, 0, 4))
    print(timed)
    """
    printed = rscript(folder, code)
    assert "80 draws" in printed and "my.x" in printed and "Likeliest changes in year" in printed
    assert (folder / "posterior.pdf").read_bytes().count(b"/Subtype /Image") >= 2

    def read(name):
        return pd.read_csv(folder / f"{name}.csv", index_col=0)

    data = read("counts").rename(columns={"my.x": "x"}).astype({"id": int})
    options = {"site": "id", "coords": ("east", "north"), "family": "poisson", "exposure": "pop"}
    fit = sf.fuse("cases ~ local(1 + x) + steps(year)", data, **options).fit()
    risk = fit.posterior(80, seed=2).relative()
    table, sites = risk.to_frame({"Intercept": 1.3}, level=0.9), read("sites")
    assert sites["site"].tolist() == 2 * table.index.tolist()
    np.testing.assert_allclose(sites.iloc[:, 2:], np.vstack(np.hsplit(table.to_numpy(), 2)), 1e-5)
    np.testing.assert_allclose(read("borders")["probability"], risk.borders.to_numpy().T.ravel())
    east = data.id[data.east > 2].unique().tolist()
    np.testing.assert_allclose(read("contrast"), risk.contrast(east, level=0.9), atol=1e-6)
    ours = fit.get_prediction(data.iloc[[2, 69]], posterior=risk).summary_frame(0.2)
    np.testing.assert_allclose(read("intervals"), ours.iloc[:, [0, 2, 3, 0, 4, 5]], 1e-5)
