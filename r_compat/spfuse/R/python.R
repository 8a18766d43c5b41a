# Calls into inst/python/spfuse_bridge.py. Only plain vectors and lists cross, because
# reticulate's own conversion of arrays and data frames depends on numpy's and pandas' versions.

loaded <- new.env()

condition_of <- function(message, class) {
  structure(list(message = message, call = NULL), class = c(class, "condition"))
}

refuse <- function(...) {
  stop(condition_of(paste0(...), c("spfuse_input_error", "spfuse_error", "error")))
}

bridge <- function() {
  if (is.null(loaded$bridge)) {
    folder <- system.file("python", package = "spfuse")
    loaded$bridge <- tryCatch(
      reticulate::import_from_path("spfuse_bridge", folder),
      error = function(error) {
        stop(condition_of(paste0(
          "Cannot load the Python package spfuse: ", trimws(conditionMessage(error)),
          "\nRun pip install \".[geo]\" in its checkout, set the environment variable ",
          "RETICULATE_PYTHON to that Python, and restart R."
        ), c("spfuse_error", "error")))
      }
    )
  }
  loaded$bridge
}

# Run a function of the bridge, and signal its warnings and its error as R conditions.
python <- function(.name, ...) {
  reply <- bridge()$call(.name, list(...))
  for (message in reply$warnings) warning(condition_of(message, c("spfuse_warning", "warning")))
  if (isTRUE(reply$bad_input)) refuse(reply$error)
  if (!is.null(reply$error)) stop(condition_of(reply$error, c("spfuse_error", "error")))
  reply$value
}

handle_of <- function(object, part = "handle") {
  if (reticulate::py_is_null_xptr(object[[part]])) {
    refuse("This result comes from another R process, and kept only its tables. Fit it again.")
  }
  object[[part]]
}

# Options as a list that Python reads by name.
named_options <- function(options) {
  if (!is.list(options) || sum(nzchar(names(options))) < length(options)) {
    refuse("Every option must be named, as in list(lam = 0.1).")
  }
  # reticulate would turn NA into True, or into the text "NA".
  unknown <- vapply(options, anyNA, NA, recursive = TRUE)
  if (any(unknown)) refuse("The option ", names(options)[unknown][1], " must not be NA.")
  if (length(options)) options
}
