# Records genlasso's trend filter on even and uneven positions. Run from the checkout's root.
suppressMessages(library(genlasso))
set.seed(1)
n <- 30
uneven <- round(cumsum(runif(n, 0.3, 2)), 2)
y <- round(sin(seq_len(n) / 4) + rnorm(n, sd = 0.3), 3)
rows <- NULL
for (order in 0:3) for (spacing in c("even", "uneven")) {
  x <- if (spacing == "even") seq_len(n) else uneven
  path <- if (spacing == "even") trendfilter(y, ord = order) else trendfilter(y, pos = x, ord = order)
  for (lam in c(0.2, 3)) {
    rows <- rbind(rows, data.frame(order, spacing, lam, x, y, fit = c(coef(path, lambda = lam)$beta)))
  }
}
out <- file("r_compat/answers/trend_filter.csv", "w")
writeLines(paste0("# ", R.version.string, ", genlasso ", packageVersion("genlasso")), out)
write.csv(rows, out, row.names = FALSE, quote = FALSE)
close(out)
