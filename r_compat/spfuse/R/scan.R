# The two scans.

scan_coef <- function(formula, data, graph = NULL, site = NULL, coords = NULL, lonlat = NULL,
                      adjust = NULL, weights = NULL, population = NULL, n_sim = 999, seed = 0,
                      ...) {
  given <- substitute(list(site = site, weights = weights, population = population))
  rows <- describe_rows(data, as.list(given)[-1], parent.frame(), graph, coords, lonlat)
  design <- build_design(read_formula(formula, rows$table, adjust), rows)
  if (!is.null(design$offset)) design$columns[[1]] <- design$columns[[1]] - design$offset
  options <- list(n_sim = n_sim, seed = seed, ...)
  run_scan(match.call(), data, rows, design$columns, design$layout, options)
}

scan_counts <- function(cases, data, graph = NULL, site = NULL, time = NULL, coords = NULL,
                        lonlat = NULL, population = NULL, expected = NULL, n_sim = 999, seed = 0,
                        ...) {
  if (missing(cases)) refuse("cases must name the column of counts.")
  given <- substitute(list(
    cases = cases, site = site, time = time, population = population, expected = expected
  ))
  rows <- describe_rows(data, as.list(given)[-1], parent.frame(), graph, coords, lonlat)
  run_scan(match.call(), data, rows, NULL, NULL, list(n_sim = n_sim, seed = seed, ...))
}

run_scan <- function(call, data, rows, columns, layout, options) {
  if (!is.null(options[["zones"]])) options$zones <- lapply(unname(options$zones), as.list)
  handle <- python("scan",
    table = pack_table(c(role_columns(rows$roles), columns), data), layout = layout,
    roles = named_options(rows$arguments), graph = rows$graph, options = named_options(options)
  )
  found <- python("clusters", handle = handle)
  clusters <- unpack_frame(found$clusters)
  row.names(clusters) <- NULL
  result <- list(
    call = call, handle = handle, clusters = clusters, membership = unpack_series(found$membership),
    coefficients = if (!is.null(found$coefficients)) unpack_series(found$coefficients)
  )
  structure(result, class = c("spfuse_scan", "spfuse"))
}

print.spfuse_scan <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  cat("Call:", deparse(x$call), "", "Clusters, in the order found:", sep = "\n")
  print(x$clusters[names(x$clusters) != "members"], digits = digits)
  invisible(x)
}

coef.spfuse_scan <- function(object, ...) {
  if (is.null(object$coefficients)) refuse("A count scan has no coefficients. See its $clusters.")
  object$coefficients
}
