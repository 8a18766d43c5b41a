# Columns, tables and graphs as plain lists, in both directions.

pack_column <- function(x, name) {
  if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
  if (!is.atomic(x) || is.complex(x) || NCOL(x) != 1) {
    refuse(name, " must be one column of numbers, text, dates or a factor.")
  }
  if (is.factor(x) || is.character(x)) {
    kind <- if (is.ordered(x)) "ordered" else if (is.factor(x)) "factor" else "text"
    x <- factor(x)
    return(list(kind = kind, values = as.double(x), levels = as.list(enc2utf8(levels(x)))))
  }
  kind <- if (inherits(x, "Date")) "date" else if (inherits(x, "POSIXct")) "time" else "number"
  list(kind = kind, values = as.double(x), zone = attr(x, "tzone")[1])
}

unpack_column <- function(column) {
  if (column$kind == "list") return(I(lapply(column$values, unpack_column)))
  values <- if (length(column$values)) unlist(column$values) else numeric()
  values[unlist(column$missing)] <- NA
  switch(column$kind,
    date = as.Date(values, origin = "1970-01-01"),
    time = as.POSIXct(values, origin = "1970-01-01", tz = column$zone),
    values
  )
}

unpack_series <- function(series) setNames(unpack_column(series), unlist(series$index))

unpack_frame <- function(frame) {
  columns <- setNames(lapply(frame$columns, unpack_column), unlist(frame$names))
  structure(columns, row.names = as.character(unlist(frame$index)), class = "data.frame")
}

attributes_of <- function(data, name = "data") {
  if (!is.data.frame(data)) {
    refuse(name, " must be a data frame or an sf object, but got a ", class(data)[1], ".")
  }
  as.data.frame(if (inherits(data, "sf")) sf::st_drop_geometry(data) else data)
}

# The named columns, with the row names and any geometry of data.
pack_table <- function(columns, data) {
  for (name in names(columns)[duplicated(names(columns))]) {
    if (length(unique(lapply(columns[names(columns) == name], as.character))) > 1) {
      refuse("Two different columns of the model are both called ", name, ". Rename one.")
    }
  }
  columns <- columns[!duplicated(names(columns))]
  table <- list(
    names = as.list(enc2utf8(as.character(names(columns)))),
    columns = unname(Map(pack_column, columns, names(columns))),
    index = pack_column(attr(data, "row.names"), "The row names")
  )
  if (inherits(data, "sf")) {
    shapes <- sf::st_zm(sf::st_geometry(data))
    table$shapes <- as.list(unlist(sf::st_as_binary(shapes, hex = TRUE), use.names = FALSE))
    if (!is.na(sf::st_crs(data))) table$crs <- sf::st_crs(data)$wkt
  }
  table
}

# spdep keeps IDs as text even where the data have numbers, so spell them as the data do.
like_sites <- function(ids, sites) {
  if (is.factor(ids)) ids <- as.character(ids)
  if (!is.numeric(sites)) return(if (is.numeric(ids)) sprintf("%.15g", ids) else ids)
  numbers <- suppressWarnings(as.double(ids))
  if (anyNA(numbers)) ids else numbers
}

pack_graph <- function(graph, sites) {
  if (is.null(graph)) return(NULL)
  if (inherits(graph, "listw")) graph <- graph$neighbours
  if (inherits(graph, "nb")) {
    ids <- attr(graph, "region.id")
    if (is.null(ids)) ids <- seq_along(graph)
    from <- rep(seq_along(graph), lengths(graph))
    to <- unlist(graph, use.names = FALSE)
    if (!is.numeric(to) || !all(to %in% c(0, seq_along(graph))) || length(ids) != length(graph)) {
      refuse("The neighbour list must have ", length(graph), " IDs, and numbers up to that.")
    }
    pairs <- unique(cbind(pmin(from, to), pmax(from, to))[to != 0 & to != from, , drop = FALSE])
    parts <- list(source = ids[pairs[, 1]], target = ids[pairs[, 2]], ids = ids)
  } else if (is.data.frame(graph) && ncol(graph) == 2) {
    parts <- list(source = graph[[1]], target = graph[[2]])
  } else {
    refuse(
      "graph must be an spdep nb or listw, or a data frame with two columns of site IDs, ",
      "but got a ", class(graph)[1], "."
    )
  }
  lapply(parts, function(ids) pack_column(like_sites(ids, sites), "The IDs of the graph"))
}

# Arguments such as site and weights: each a column's name, or an expression in the columns.
find_roles <- function(expressions, table, env) {
  roles <- list()
  for (role in names(expressions)) {
    expression <- expressions[[role]]
    value <- eval(expression, table, env)
    if (is.null(value)) next
    if (is.character(value) && length(value) == 1) {
      expression <- column_symbol(value, role, table)
      value <- table[[value]]
    }
    if (NROW(value) != nrow(table)) {
      refuse(role, " must name a column, or have one value for each of ", nrow(table), " rows.")
    }
    # What was taken from another object, as in other$pop, says nothing about new rows.
    is_own <- !any(c("$", "[[", "[") %in% all.names(expression))
    reads <- if (is_own) intersect(all.vars(expression), names(table))
    name <- if (length(reads)) label_of(expression) else paste0("(", role, ")")
    roles[[role]] <- list(name = name, expression = expression, reads = reads, value = value)
  }
  roles
}

column_symbol <- function(name, role, table) {
  if (!name %in% names(table)) refuse("The ", role, " column '", name, "' is not in the data.")
  as.name(name)
}

role_columns <- function(roles) {
  setNames(lapply(roles, `[[`, "value"), vapply(roles, `[[`, "", "name"))
}

# All that says where the rows are, and the other columns that arguments name.
describe_rows <- function(data, expressions, env, graph, coords, lonlat) {
  table <- attributes_of(data)
  roles <- find_roles(expressions, table, env)
  arguments <- lapply(roles, `[[`, "name")
  pairs <- Filter(Negate(is.null), list(coords = coords, lonlat = lonlat))
  for (role in names(pairs)) {
    pair <- pairs[[role]]
    if (!is.character(pair) || length(pair) != 2) {
      refuse(role, " must be the names of two columns, as in c(\"x\", \"y\").")
    }
    for (name in pair) column_symbol(name, role, table)
    roles <- c(roles, find_roles(setNames(as.list(pair), paste0(role, 1:2)), table, env))
    arguments[[role]] <- lapply(pair, function(name) label_of(as.name(name)))
  }
  sites <- if (is.null(roles[["site"]])) attr(data, "row.names") else roles[["site"]]$value
  list(table = table, roles = roles, arguments = arguments, graph = pack_graph(graph, sites))
}
