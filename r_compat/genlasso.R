# Records genlasso's paths on small seeded problems, for tests/genlasso/test_path_r.py.
# Run from the repository's root: Rscript r_compat/genlasso.R
suppressMessages(library(genlasso))
set.seed(1)

numbers <- function(x) paste0("[", paste(sprintf("%.15g", x), collapse = ","), "]")
rows <- function(x) paste0("[", paste(apply(as.matrix(x), 1, numbers), collapse = ","), "]")
noise <- function(n) round(rnorm(n), 5)
record <- function(name, y, X, D, path = genlasso(y, X, D)) {
  kept <- unique(round(seq(1, length(path$lambda), length.out = 12)))
  sprintf(
    '"%s": {"y": %s, "X": %s, "D": %s, "lambda": %s, "df": %s, "kept": %s, "beta": %s, "u": %s}',
    name, numbers(y), if (is.null(X)) "null" else rows(X), rows(D), numbers(path$lambda),
    numbers(path$df), numbers(kept - 1), rows(path$beta[, kept]), rows(path$u[, kept])
  )
}

y <- noise(20) + rep(c(0, 2), each = 10)
X <- matrix(noise(160), 20)
D <- matrix(noise(48), 6)
counts <- rpois(36, 2)
cases <- c(
  record("chain", y, NULL, getD1d(20), fusedlasso1d(y)),
  record("grid", y, NULL, getD2d(4, 5), fusedlasso2d(y, dim1 = 4, dim2 = 5)),
  sapply(1:3, function(k) {
    record(paste("trend", k), y, NULL, getDtf(20, k), trendfilter(y, ord = k))
  }),
  record("lasso", y, X, diag(8)),
  record("dense", y, X, D),
  record("grid design", y, X, getD2d(2, 4), fusedlasso(y, X, getD2dSparse(2, 4))),
  record("tied grid", counts, NULL, getD2d(4, 9), fusedlasso2d(counts, dim1 = 4, dim2 = 9))
)
versions <- sprintf('"R": "%s", "genlasso": "%s"', getRversion(), packageVersion("genlasso"))
writeLines(
  c(paste0("{", versions, ', "cases": {'), paste(cases, collapse = ",\n"), "}}"),
  "r_compat/answers/genlasso.json"
)
