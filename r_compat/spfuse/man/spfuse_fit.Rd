\name{spfuse_fit}
\alias{coef.spfuse_fit}
\alias{confint.spfuse_fit}
\alias{predict.spfuse_fit}
\alias{refit}
\alias{refit.spfuse_fit}
\title{Estimates, Intervals and Predictions of a Fit}
\description{
Methods for the result of \code{\link{fuse}}. \code{print}, \code{fitted}, \code{residuals},
\code{vcov}, \code{logLik} and \code{nobs} also work.
}
\usage{
\method{coef}{spfuse_fit}(object, type = c("parameters", "local"), ...)
\method{confint}{spfuse_fit}(object, parm, level = 0.95, ...)
\method{predict}{spfuse_fit}(object, newdata = NULL,
        type = c("response", "rate", "link"), ...,
        interval = c("none", "confidence", "prediction"), level = 0.95,
        weights = NULL, posterior = NULL)
refit(object, ...)
}
\arguments{
\item{object}{a result of \code{\link{fuse}}.}
\item{type}{for \code{coef}, the free parameters or each site's coefficients. For \code{predict},
  the expected response, that for one unit of exposure, or the log or logit of that rate.}
\item{parm}{the names or numbers of parameters; by default all.}
\item{level}{the confidence level.}
\item{newdata}{a data frame or \code{sf} object with the formula's variables, and site IDs or
  locations. New sites take their neighbours' coefficients, and any field at their own location. By
  default, the fitted rows.}
\item{interval}{none, that of the mean, or that of a new observation.}
\item{weights}{of the new rows, for \code{"prediction"}: one number, or one for each. By default 1,
  or without \code{newdata} those of the fit.}
\item{posterior}{this fit's \code{\link{posterior}}. By default one is drawn, and remembered.}
\item{\dots}{not used.}
}
\details{
The intervals of \code{predict} come from the posterior, and so allow for the search. Those of
\code{confint} are Wald intervals that take the regions as given, so they are too narrow where the
regions were chosen on the same data. A shrunken fit, such as the lasso's, has none:
\code{refit} fits its regions again without a penalty.

A result that was saved and read into another R process keeps its tables, but must be fitted again
for intervals, predictions, summaries and plots.
}
\value{
\code{coef} gives a named vector, or a data frame with a row for each site; \code{confint} a matrix
with two columns; \code{predict} a vector named by row or, with an interval, a matrix of \code{fit},
\code{lwr} and \code{upr}; \code{refit} another fit.
}
