# The posterior of a fit, and what is read from it.

posterior <- function(object, ...) UseMethod("posterior")

posterior.spfuse_fit <- function(object, draws = 1000, scale = "linear", threshold = NULL,
                                 level = 0.95, per = 1, chains = 4, seed = 0, ...) {
  view <- check_view(list(scale = scale, threshold = threshold, level = level, per = per))
  options <- named_options(list(draws = draws, chains = chains, seed = seed, ...))
  with_view(python("posterior", handle = handle_of(object), options = options), view)
}

update.spfuse_posterior <- function(object, scale = object$scale, threshold = NULL,
                                    level = object$level, per = object$per, ...) {
  chkDots(...)
  # A threshold means something else on another scale, so it stays only with its own.
  is_same <- identical(scale, object$scale) && identical(per, object$per)
  if (missing(threshold) && is_same) threshold <- object$threshold
  view <- check_view(list(scale = scale, threshold = threshold, level = level, per = per))
  with_view(handle_of(object, "draws"), view)
}

check_view <- function(view) {
  if (!isTRUE(view$scale %in% c("linear", "rate", "relative"))) {
    refuse("scale must be \"linear\", \"rate\" or \"relative\", but got ", deparse1(view$scale), ".")
  }
  if (view$scale != "rate" && !isTRUE(view$per == 1)) refuse("per is for scale = \"rate\".")
  check_level(view$level)
  pack_threshold(view$threshold)
  view
}

pack_threshold <- function(threshold) {
  if (is.null(threshold)) return(NULL)
  is_named <- !is.null(names(threshold)) && all(nzchar(names(threshold)))
  if (!is.numeric(threshold) || anyNA(threshold) || !(is_named || length(threshold) == 1)) {
    refuse("threshold must be one number, or numbers named by the columns of coef(fit, \"local\").")
  }
  if (is_named) as.list(threshold) else as.double(threshold)
}

# The tables of these draws, on one scale and at one level.
with_view <- function(draws, view) {
  handle <- python("rescaled", handle = draws, scale = view$scale, per = view$per)
  found <- python("posterior_tables",
    handle = handle, threshold = pack_threshold(view$threshold), level = view$level
  )
  tables <- lapply(found$tables, unpack_frame)
  for (name in c("sites", "borders", "n_regions")) rownames(tables[[name]]) <- NULL
  effects <- lapply(found$effects, function(table) `rownames<-`(unpack_frame(table), NULL))
  changes <- lapply(Filter(function(table) "change" %in% names(table), effects), function(table) {
    data.frame(period = table$value, probability = table$change)
  })
  effects <- lapply(effects, function(table) table[names(table) != "change"])
  parts <- list(effects = effects, changes = changes, text = found$text, handle = handle, draws = draws)
  structure(c(tables, parts, view), class = "spfuse_posterior")
}

print.spfuse_posterior <- function(x, digits = max(3, getOption("digits") - 3), n = 6, ...) {
  writeLines(x$text)
  if (nrow(x$sites)) {
    cat("\nSites, with ", 100 * x$level, "% intervals:\n", sep = "")
    shown <- x$sites[seq_len(min(n, nrow(x$sites))), ]
    shown$site <- format(shown$site, scientific = FALSE, digits = 15)
    print(shown, digits = digits, row.names = FALSE)
    if (nrow(x$sites) > n) cat("and", nrow(x$sites) - n, "more: see $sites\n")
  }
  for (name in names(x$changes)) {
    changes <- x$changes[[name]]
    likeliest <- order(-changes$probability)[seq_len(min(3, sum(changes$probability > 0)))]
    if (length(likeliest)) {
      cat("\nLikeliest changes in ", name, ":\n", sep = "")
      print(changes[likeliest, ], digits = digits, row.names = FALSE)
    }
  }
  invisible(x)
}

plot.spfuse_posterior <- function(x, ..., threshold = x$threshold, level = x$level, dpi = 200) {
  plot.spfuse(x, ..., value = pack_threshold(threshold), level = level, dpi = dpi)
}

site_average <- function(object, sites = NULL, level = object$level) {
  over_sites(object, "average", list(sites), level)
}

site_contrast <- function(object, sites, others = NULL, level = object$level) {
  over_sites(object, "contrast", list(sites, others), level)
}

over_sites <- function(object, method, sets, level) {
  check_posterior(object, "object")
  ids <- unique(object$sites$site)
  sets <- lapply(sets, function(sites) if (!is.null(sites)) as.list(site_weights(sites, ids)))
  unpack_frame(python("over_sites",
    handle = handle_of(object), method = method, sets = sets, level = check_level(level)
  ))
}

# A weight for each of the IDs: from some of them, from a mask, or from weights named by them.
site_weights <- function(sites, ids) {
  if (!is.atomic(sites) || anyNA(sites)) refuse("Sites must be a vector with no NA.")
  if (is.logical(sites) && is.null(names(sites))) {
    if (length(sites) != length(ids)) {
      refuse("Give TRUE or FALSE for each of the ", length(ids), " sites, not ", length(sites), ".")
    }
    return(as.double(sites))
  }
  is_weights <- !is.null(names(sites)) && (is.numeric(sites) || is.logical(sites))
  named <- if (is_weights) names(sites) else unique(sites)
  at <- match(like_sites(named, ids), ids)
  if (anyNA(at)) refuse("The site ", named[is.na(at)][1], " is not among the posterior's $sites.")
  weights <- if (is_weights) as.double(sites) else rep(1, length(at))
  as.vector(tapply(weights, factor(at, seq_along(ids)), sum, default = 0))
}

check_posterior <- function(object, name) {
  if (!inherits(object, "spfuse_posterior")) {
    refuse(name, " must be a result of posterior(), but got a ", class(object)[1], ".")
  }
  object
}
