\name{site_contrast}
\alias{site_average}
\alias{site_contrast}
\title{Averages and Contrasts over Sites}
\description{
The posterior of each varying coefficient's average over some sites, or of that average less the
one over others, on the posterior's scale.
}
\usage{
site_average(object, sites = NULL, level = object$level)
site_contrast(object, sites, others = NULL, level = object$level)
}
\arguments{
\item{object}{a result of \code{\link{posterior}}.}
\item{sites, others}{site IDs; or \code{TRUE} or \code{FALSE} for each row of
  \code{coef(fit, "local")}; or weights. A vector of numbers is taken for weights if it has names,
  which are then the IDs. By default \code{sites} is the whole map, and \code{others} the rest of it.
  With negative weights and no \code{others}, the contrast is the sum by those weights.}
\item{level}{the probability in the interval.}
}
\value{
A data frame with a row for each varying coefficient: \code{mean}, \code{sd}, \code{lower} and
\code{upper}, and for a contrast the probability that it is \code{positive}.
}
