\name{plot.spfuse}
\alias{plot.spfuse}
\alias{summary.spfuse}
\title{Summarise or Map a Fit or a Scan}
\description{
\code{summary} tabulates a result. \code{plot} draws its maps, as an image, on the current device.
}
\usage{
\method{summary}{spfuse}(object, ...)
\method{plot}{spfuse}(x, ..., dpi = 200)
}
\arguments{
\item{object, x}{a result of \code{\link{fuse}}, \code{\link{scan_coef}} or
  \code{\link{scan_counts}}.}
\item{\dots}{options of the Python method, such as \code{max_regions} for \code{summary}, and
  \code{columns} or \code{figsize} for \code{plot}.}
\item{dpi}{the resolution of the image, in dots per inch.}
}
\value{\code{summary} gives text that prints as tables; \code{plot} gives \code{x}, invisibly.}
