# Records Spgr's fits from a given start, psi and lam, for tests/methods/shade/test_shade.py.
# Run from the repository's root: Rscript r_compat/spgr.R
suppressMessages(library(Spgr))
set.seed(1)

numbers <- function(x) paste0("[", paste(sprintf("%.12g", x), collapse = ","), "]")
rows <- function(x) paste0("[", paste(apply(as.matrix(x), 1, numbers), collapse = ","), "]")
noise <- function(n, k) matrix(round(rnorm(n * k), 3), n)
side <- 7
order <- as.vector(dist(expand.grid(1:side, 1:side), "manhattan"))

record <- function(name, counts, gap, has_global) {
  site <- rep(1:side^2, counts)
  x <- noise(length(site), 2)
  z <- cbind(1, noise(length(site), 1))
  slope <- 1 + gap * ((site - 1) %/% 17)
  y <- round(slope * rowSums(x) + has_global * rowSums(z) + rnorm(length(site), sd = 0.5), 3)
  start <- round(if (has_global) cal_initialr(site, y, z, x) else cal_initialrx(site, y, x), 4)
  apart <- as.vector(dist(start))
  one <- function(weights, psi, lam) {
    separation <- list(equal = 0 * order, sp = order - 1, reg = apart, reg_sp = (order - 1) * apart)
    shared <- list(
      indexy = site, y = y, x = x, weights = exp(-psi * separation[[weights]]), betam0 = start,
      lam = lam, gam = 3, maxiter = 50000, tolabs = 1e-9, tolrel = 1e-8
    )
    fit <- if (has_global) do.call(Spgrr, c(shared, list(z = z))) else do.call(Spgrrx, shared)
    stopifnot(fit$flag == 0)
    bic <- if (has_global) BICcr(obj = fit, indexy = site, y = y, z = z, x = x, c0 = 0.2)
    sprintf(
      '{"weights": "%s", "psi": %g, "lam": %g, "group": %s, "beta": %s, "eta": %s, "bic": %s}',
      weights, psi, lam, numbers(fit$group), rows(fit$beta), numbers(fit$eta), numbers(bic)
    )
  }
  fits <- c(
    one("equal", 0, 0.1), one("sp", 0.5, 0.08), one("sp", 0.5, 0.2), one("sp", 1, 0.3),
    one("sp", 3, 0.4), one("reg", 1, 0.15), one("reg_sp", 1, 0.2)
  )
  sprintf(
    '"%s": {"site": %s, "y": %s, "z": %s, "x": %s, "start": %s, "fits": [\n%s]}', name,
    numbers(site - 1), numbers(y), numbers(z[, 2]), rows(x), rows(start),
    paste(fits, collapse = ",\n")
  )
}

cases <- c(
  record("balanced", rep(10, side^2), 0.5, TRUE),
  record("close", rep(10, side^2), 0.25, TRUE),
  record("unequal", sample(6:14, side^2, TRUE), 0.5, TRUE),
  record("no_global", rep(10, side^2), 0.5, FALSE)
)
versions <- sprintf('"R": "%s", "Spgr": "%s"', getRversion(), packageVersion("Spgr"))
writeLines(
  sprintf('{"versions": {%s}, "cases": {\n%s}}', versions, paste(cases, collapse = ",\n")),
  "r_compat/answers/spgr.json"
)
