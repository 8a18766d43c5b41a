# R expands the formula and builds the design, so every spelling means what it does in lm().
# Python is told only which columns belong to which marker.

MARKERS <- list(
  varying = function(terms) NULL,
  smooth = function(terms) NULL,
  local = function(terms, per) NULL,
  regimes = function(terms, per) NULL,
  steps = function(terms) NULL,
  trend = function(terms, order) NULL,
  levels = function(terms) NULL
)

FIELD_MARKERS <- c("varying", "smooth")
SPATIAL_MARKERS <- c("local", "regimes", FIELD_MARKERS)

center <- function(x, at = mean(x, na.rm = TRUE)) {
  structure(as.vector(x) - at, at = at, class = "spfuse_centered")
}

makepredictcall.spfuse_centered <- function(var, call) {
  if (!label_of(call[[1]]) %in% c("center", "spfuse::center")) return(call)
  call <- match.call(center, call)
  call$at <- attr(var, "at")
  call
}

label_of <- function(expression) deparse1(expression, backtick = TRUE)

# A function of the user's that is named varying or smooth keeps its meaning. R's own does not count.
is_users_own <- function(name, env) {
  found <- if (name %in% FIELD_MARKERS) get0(name, if (is.null(env)) globalenv() else env, "function")
  !is.null(found) && !identical(found, stats::smooth)
}

is_marker <- function(expression, env, kinds = names(MARKERS)) {
  name <- if (is.call(expression)) label_of(expression[[1]]) else ""
  name %in% kinds && !is_users_own(name, env)
}

join <- function(expressions, operator) Reduce(function(a, b) call(operator, a, b), expressions)

formula_of <- function(response, right, env) {
  as.formula(as.call(c(as.name("~"), response, right)), env)
}

# The terms of a formula, each as a list of the variables that it multiplies.
expand <- function(formula, table = NULL) {
  described <- terms(formula, data = table)
  variables <- as.list(attr(described, "variables"))[-1]
  used <- attr(described, "factors")
  list(
    terms = lapply(seq_along(labels(described)), function(j) variables[used[, j] > 0]),
    intercept = attr(described, "intercept") == 1,
    offsets = variables[attr(described, "offset")]
  )
}

term_key <- function(term) paste(sort(vapply(term, label_of, "")), collapse = ":")

# Left alone, log(local(x)) would run base::local and fit one coefficient everywhere.
buries_marker <- function(expression, env) {
  parts <- if (is.call(expression)) Filter(is.call, as.list(expression)[-1])
  holds <- function(part) is_marker(part, env, SPATIAL_MARKERS) || buries_marker(part, env)
  any(vapply(parts, holds, NA))
}

holds_marker <- function(term, env) {
  found <- any(vapply(term, is_marker, NA, env))
  if (!found && any(vapply(term, buries_marker, NA, env))) {
    refuse(
      "A marker must be a whole term, but is only a part of ", term_key(term),
      ". Put any transform inside it, as in local(log(x))."
    )
  }
  if (found && length(term) > 1) {
    refuse(
      "A marker cannot be part of an interaction, as it is in ", term_key(term),
      ". Put the interaction inside the marker, as in local(a:b)."
    )
  }
  found
}

read_marker <- function(marker, response, table, env) {
  kind <- label_of(marker[[1]])
  given <- tryCatch(as.list(match.call(MARKERS[[kind]], marker)), error = function(error) NULL)
  if (is.null(given$terms) || (!is.null(given$per) && !"per" %in% names(marker))) {
    refuse("Cannot read ", label_of(marker), ". Join its terms with '+', as in local(1 + x).")
  }
  inside <- expand(formula_of(response, call("+", 0, given$terms), env), table)
  nested <- vapply(inside$terms, holds_marker, NA, env)
  inner <- lapply(inside$terms[nested], function(term) read_marker(term[[1]], response, table, env))
  if (length(inside$offsets) || !all(kind == "local" & vapply(inner, `[[`, "", "kind") == "levels")) {
    refuse(label_of(marker), " holds an offset or another marker. Write them side by side.")
  }
  found <- list(kind = kind, intercept = inside$intercept, per = given$per)
  if (kind %in% SPATIAL_MARKERS) {
    fused <- unlist(lapply(inner, `[[`, "variables"))
    return(c(found, list(terms = inside$terms[!nested], variables = fused)))
  }
  if (inside$intercept || any(lengths(inside$terms) != 1)) {
    refuse(kind, "() takes a variable, with no intercept or interaction, but got ", label_of(marker))
  }
  order <- eval(given$order, env)
  if (!is.null(order) && !(is.numeric(order) && isTRUE(order %in% 0:5))) {
    refuse("The order in ", label_of(marker), " must be a whole number from 0 to 5.")
  }
  c(found, list(variables = unlist(inside$terms), order = order))
}

read_formula <- function(formula, table, adjust = NULL) {
  if (!inherits(formula, "formula") || length(formula) != 3) {
    refuse("formula must be an R formula with a response, such as y ~ z + local(1 + x).")
  }
  if (!is.null(adjust) && !(inherits(adjust, "formula") && length(adjust) == 2)) {
    refuse("adjust must be a formula with no response, such as ~ z + factor(g).")
  }
  env <- environment(formula)
  whole <- expand(formula, table)
  marked <- vapply(whole$terms, holds_marker, NA, env)
  adjusted <- if (!is.null(adjust)) expand(adjust)
  list(
    response = formula[[2]], env = env, intercept = whole$intercept,
    offsets = c(whole$offsets, adjusted$offsets), terms = whole$terms[!marked],
    adjust = adjusted$terms,
    markers = lapply(whole$terms[marked], function(t) read_marker(t[[1]], formula[[2]], table, env))
  )
}

frame_column <- function(frame, expression) {
  variables <- as.list(attr(terms(frame), "variables"))[-1]
  frame[[match(label_of(expression), vapply(variables, label_of, ""))]]
}

response_columns <- function(frame, expression, binomial) {
  y <- frame[[1]]
  name <- label_of(expression)
  if (binomial && is.factor(y)) y <- y != levels(y)[1]
  if (!is.numeric(y) && !is.logical(y)) refuse("The response ", name, " must be numeric.")
  if (NCOL(y) == 1) return(setNames(list(as.double(y)), name))
  if (!binomial || NCOL(y) != 2) {
    refuse("The response ", name, " must be one column, or for a binomial cbind(successes, failures).")
  }
  is_bound <- is.call(expression) && identical(expression[[1]], quote(cbind))
  parts <- if (is_bound && length(expression) == 3) vapply(as.list(expression)[-1], label_of, "")
  setNames(list(y[, 1], y[, 2]), if (is.null(parts)) paste0(name, 1:2) else parts)
}

# The right side on the rows of a model frame: the design matrix, and every column for Python.
encode <- function(recipe, frame) {
  labelled <- lapply(recipe$labels, frame_column, frame = frame)
  names(labelled) <- vapply(recipe$labels, label_of, "")
  for (name in names(recipe$levels)) {
    known <- recipe$levels[[name]]
    if (!identical(levels(frame[[name]]), known)) {
      if (!is.null(attr(frame[[name]], "contrasts"))) {
        warning("The contrasts of ", name, " are dropped, as it has unused levels.", call. = FALSE)
      }
      frame[[name]] <- factor(frame[[name]], known)
    }
  }
  design <- model.matrix(recipe$design, frame, contrasts.arg = recipe$contrasts)
  kept <- which(attr(design, "assign") > 0)
  columns <- setNames(lapply(kept, function(j) unname(design[, j])), colnames(design)[kept])
  list(design = design, columns = c(labelled, columns), offset = model.offset(frame))
}

# The columns for Python, their places in the model, and a recipe that encodes new rows.
build_design <- function(model, rows, binomial = FALSE) {
  all_terms <- c(model$terms, do.call(c, lapply(model$markers, `[[`, "terms")), model$adjust)
  products <- lapply(all_terms, join, ":")
  labels <- unique(unlist(lapply(model$markers, function(m) c(m$variables, m$per))))
  everything <- join(c(1, products, labels, model$offsets), "+")
  frame <- model.frame(formula_of(model$response, everything, model$env), rows$table,
                       na.action = na.pass)
  complete <- Reduce(`&`, lapply(role_columns(rows$roles), Negate(is.na)), complete.cases(frame))
  if (!any(complete)) refuse("No row is complete: each lacks a value that the model needs.")

  intercept <- model$intercept || any(vapply(model$markers, `[[`, NA, "intercept"))
  design <- terms(formula_of(NULL, join(c(as.double(intercept), products), "+"), model$env))
  recipe <- list(
    terms = delete.response(terms(frame)), design = design, labels = labels,
    levels = .getXlevels(design, droplevels(frame[complete, , drop = FALSE]))
  )
  encoded <- encode(recipe, frame)
  recipe$contrasts <- attr(encoded$design, "contrasts")

  keys <- c("", vapply(expand(design)$terms, term_key, ""))[attr(encoded$design, "assign") + 1]
  columns_of <- function(terms) {
    as.list(colnames(encoded$design)[keys %in% vapply(terms, term_key, "")])
  }
  response <- response_columns(frame, model$response, binomial)
  layout <- list(
    response = as.list(names(response)), intercept = model$intercept,
    columns = columns_of(model$terms), adjust = columns_of(model$adjust),
    markers = lapply(model$markers, function(m) {
      list(
        kind = m$kind, intercept = m$intercept, columns = columns_of(m$terms), order = m$order,
        variables = lapply(m$variables, label_of), per = if (!is.null(m$per)) label_of(m$per)
      )
    })
  )
  list(
    columns = c(response, encoded$columns), offset = encoded$offset, layout = layout,
    recipe = recipe
  )
}

encode_new <- function(recipe, table) {
  frame <- model.frame(recipe$terms, table, na.action = na.pass)
  for (name in names(recipe$levels)) {
    values <- as.character(frame[[name]])
    unseen <- setdiff(values, c(recipe$levels[[name]], NA))
    if (length(unseen)) {
      refuse(name, " has the level '", unseen[1], "', which the fit lacks. Recode or drop those rows.")
    }
    frame[[name]] <- values
  }
  classes <- attr(recipe$terms, "dataClasses")
  .checkMFClasses(classes[grepl("^(numeric|logical|nmatrix)", classes)], frame)
  encode(recipe, frame)
}
