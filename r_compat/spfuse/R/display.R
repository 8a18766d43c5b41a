# Summaries and plots of fits and scans.

summary.spfuse <- function(object, ...) {
  text <- python("summary", handle = handle_of(object), options = named_options(list(...)))
  structure(text, class = "spfuse_summary")
}

print.spfuse_summary <- function(x, ...) {
  writeLines(unclass(x))
  invisible(x)
}

plot.spfuse <- function(x, ..., dpi = 200) {
  file <- tempfile()
  on.exit(unlink(file))
  size <- python("draw",
    handle = handle_of(x), file = file, dpi = dpi, options = named_options(list(...))
  )
  pixels <- readBin(file, "integer", prod(size), size = 4, endian = "little")
  picture <- structure(pixels, dim = size, class = "nativeRaster", channels = 4L)
  before <- graphics::par(mar = rep(0, 4))
  on.exit(graphics::par(before), add = TRUE)
  graphics::plot.new()
  graphics::plot.window(c(0, size[2]), c(0, size[1]), xaxs = "i", yaxs = "i", asp = 1)
  graphics::rasterImage(picture, 0, 0, size[2], size[1])
  invisible(x)
}
