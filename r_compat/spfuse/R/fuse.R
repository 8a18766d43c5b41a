# fuse() and the methods of its result.

family_name <- function(family) {
  if (is.function(family)) family <- family()
  if (!inherits(family, "family")) return(family)
  links <- c(gaussian = "identity", poisson = "log", binomial = "logit")
  if (!isTRUE(links[family$family] == family$link)) {
    refuse(
      "family must be gaussian, poisson, binomial or \"negative_binomial\", with its default ",
      "link, but got ", family$family, " with the ", family$link, " link."
    )
  }
  family$family
}

# The sum of the formula's offsets and the argument's, as a column.
total_offset <- function(from_formula, role) {
  parts <- Filter(Negate(is.null), list(from_formula, role$value))
  if (length(parts)) list("(total offset)" = Reduce(`+`, parts))
}

fuse <- function(formula, data, graph = NULL, family = "gaussian", site = NULL, coords = NULL,
                 lonlat = NULL, exposure = NULL, weights = NULL, offset = NULL,
                 method = "search", options = list(), dispersion = NULL, missing = "drop",
                 seed = 0, ..., errors = NULL) {
  given <- substitute(list(site = site, exposure = exposure, weights = weights, offset = offset))
  env <- parent.frame()
  rows <- describe_rows(data, as.list(given)[-1], env, graph, coords, lonlat)
  family <- family_name(family)
  design <- build_design(read_formula(formula, rows$table), rows, identical(family, "binomial"))
  total <- total_offset(design$offset, rows$roles[["offset"]])
  rows$arguments$offset <- names(total)
  start <- NULL
  if (is.list(options) && is.data.frame(options[["start"]])) {
    start <- pack_table(as.list(options[["start"]]), options[["start"]])
    options[["start"]] <- NULL
  }
  handle <- python("fuse",
    table = pack_table(c(role_columns(rows$roles), design$columns, total), data),
    layout = design$layout, roles = named_options(rows$arguments), graph = rows$graph,
    model = named_options(
      list(family = family, dispersion = dispersion, errors = errors, missing = missing)
    ),
    method = method, options = named_options(options), start = start,
    fitting = named_options(list(seed = seed, ...))
  )
  roles <- lapply(rows$roles[names(rows$roles) != "weights"], `[`, c("name", "expression", "reads"))
  fit <- list(
    call = match.call(), formula = formula, family = family, recipe = design$recipe,
    roles = roles, env = env
  )
  with_estimates(structure(fit, class = c("spfuse_fit", "spfuse")), handle)
}

with_estimates <- function(fit, handle) {
  found <- python("estimates", handle = handle)
  parts <- c(
    list(handle = handle, change_points = lapply(found$change_points, unpack_column)),
    lapply(found$series, unpack_series), lapply(found$frames, unpack_frame), found$numbers
  )
  fit[names(parts)] <- parts
  fit
}

refit <- function(object, ...) UseMethod("refit")

refit.spfuse_fit <- function(object, ...) {
  object$call <- call("refit", object$call)
  with_estimates(object, python("refit", handle = handle_of(object)))
}

print.spfuse_fit <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  cat("Call:", deparse(x$call), "", sep = "\n")
  if (any(x$structure$kind %in% c("drift", "both"))) {
    cat("Structure:\n")
    print(x$structure[c("kind", "regions", "drift_sd", "range")], digits = digits)
    cat("\n")
  } else if (length(x$regions)) {
    cat("Regions:\n")
    print(vapply(x$regions, function(labels) length(unique(labels)), 0L))
    cat("\n")
  }
  shown <- x$coefficients[seq_len(min(length(x$coefficients), 30))]
  cat("Coefficients:\n")
  print(shown, digits = digits)
  more <- length(x$coefficients) - length(shown)
  if (more) cat("and", more, "more: see coef()\n")
  if (NROW(x$outliers)) cat("Rows discounted as outliers: ", nrow(x$outliers), "; see $outliers\n", sep = "")
  if (!x$converged) cat("The fit did not converge.\n")
  invisible(x)
}

coef.spfuse_fit <- function(object, type = c("parameters", "local"), ...) {
  chkDots(...)
  if (match.arg(type) == "local") object$local else object$coefficients
}

check_level <- function(level) {
  if (!is.numeric(level) || !isTRUE(level > 0 & level < 1)) refuse("level must be between 0 and 1.")
  level
}

confint.spfuse_fit <- function(object, parm, level = 0.95, ...) {
  chkDots(...)
  check_level(level)
  limits <- as.matrix(unpack_frame(python("limits", handle = handle_of(object), alpha = 1 - level)))
  colnames(limits) <- paste(format(50 * c(1 - level, 1 + level), trim = TRUE, digits = 3), "%")
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

vcov.spfuse_fit <- function(object, ...) {
  as.matrix(unpack_frame(python("covariance", handle = handle_of(object))))
}

logLik.spfuse_fit <- function(object, ...) {
  df <- object$aic / 2 + object$llf + identical(object$family, "gaussian")
  structure(object$llf, df = df, nobs = object$nobs, class = "logLik")
}

predict.spfuse_fit <- function(object, newdata = NULL, type = c("response", "rate", "link"), ...,
                               interval = c("none", "confidence", "prediction"), level = 0.95,
                               weights = NULL, posterior = NULL) {
  chkDots(...)
  which <- c(response = "mean", rate = "rate", link = "linear")[[match.arg(type)]]
  table <- if (!is.null(newdata)) pack_new(object, newdata)
  interval <- match.arg(interval)
  if (interval == "none") {
    return(unpack_series(python("predict", handle = handle_of(object), table = table, which = which)))
  }
  is_new <- interval == "prediction"
  if (is_new && which != "mean" && !identical(object$family, "gaussian")) {
    refuse("A new count has an interval only with type = \"response\".")
  }
  if (!is.null(weights) && !is.numeric(weights)) refuse("weights must be numbers.")
  if (!is.null(weights)) weights <- pack_column(weights, "weights")
  as.matrix(unpack_frame(python("intervals",
    handle = handle_of(object), table = table, which = which, is_new = is_new,
    alpha = 1 - check_level(level), weights = weights,
    draws = if (!is.null(posterior)) handle_of(check_posterior(posterior, "posterior"))
  )))
}

pack_new <- function(object, newdata) {
  table <- attributes_of(newdata, "newdata")
  roles <- Filter(function(r) length(r$reads) && all(r$reads %in% names(table)), object$roles)
  for (role in names(roles)) roles[[role]]$value <- eval(roles[[role]]$expression, table, object$env)
  if (!is.null(object$roles[["offset"]]) && is.null(roles[["offset"]])) {
    refuse("The offset ", label_of(object$roles$offset$expression), " is not a column of newdata.")
  }
  encoded <- encode_new(object$recipe, table)
  total <- total_offset(encoded$offset, roles[["offset"]])
  pack_table(c(role_columns(roles), encoded$columns, total), newdata)
}
