\name{posterior}
\alias{posterior}
\alias{posterior.spfuse_fit}
\alias{update.spfuse_posterior}
\alias{print.spfuse_posterior}
\alias{plot.spfuse_posterior}
\title{Uncertainty for Every Site, Border and Change}
\description{
Markov chains start from a fit, and draw its regions, coefficients, fields and variances.
\code{update} reads the same draws on another scale, or against another threshold. \code{plot} maps
each estimate, its probability of exceeding the threshold, and the probability of a border. A site is
muted where its interval includes the threshold.
}
\usage{
posterior(object, ...)
\method{posterior}{spfuse_fit}(object, draws = 1000, scale = "linear", threshold = NULL,
          level = 0.95, per = 1, chains = 4, seed = 0, ...)
\method{update}{spfuse_posterior}(object, scale = object$scale, threshold = NULL,
       level = object$level, per = object$per, ...)
\method{print}{spfuse_posterior}(x, digits = max(3, getOption("digits") - 3), n = 6, ...)
\method{plot}{spfuse_posterior}(x, ..., threshold = x$threshold, level = x$level, dpi = 200)
}
\arguments{
\item{object, x}{for \code{posterior}, a result of \code{\link{fuse}} that is not shrunken; else a
  posterior.}
\item{draws, chains}{the number of draws over all the chains, and the number of chains.}
\item{scale}{of the sites' values. \code{"linear"} is that of \code{coef}. For counts,
  \code{"rate"} gives intercepts as rates and all else as rate or odds ratios. \code{"relative"} sets
  each site against the map's average, which for the intercept of counts is the relative risk.}
\item{threshold}{of exceedance, on that scale: one number, or numbers named by the columns of
  \code{coef(fit, "local")}. A column without one has the map's average. \code{update} keeps the
  threshold unless the scale changes.}
\item{level}{the probability in the intervals.}
\item{per}{a rate is for this many units of exposure, or this many trials.}
\item{seed}{of the chains. R's own random numbers are not used.}
\item{digits, n}{the significant digits, and the number of sites, to print.}
\item{dpi}{the resolution of the image, in dots per inch.}
\item{\dots}{options of the Python method: \code{n_jobs} and \code{progress} for \code{posterior};
  \code{columns}, \code{periods}, \code{figsize} and \code{kind} (\code{"estimate"},
  \code{"exceedance"} or \code{"borders"}) for \code{plot}.}
}
\value{
A list of class \code{spfuse_posterior}. A warning says if the chains disagree.
\item{sites}{a row for each \code{site} and \code{term}: \code{mean}, \code{sd}, \code{lower},
  \code{upper}, \code{exceedance}, and \code{border}, the greatest probability among its edges.}
\item{borders}{a row for each edge and \code{term}: \code{source}, \code{target} and the
  \code{probability} of a border. The terms of one \code{regimes()} share their rows.}
\item{changes}{for each \code{steps} or \code{trend}, each \code{period} with its \code{probability}
  of starting a new segment.}
\item{effects}{for each of those, and each \code{levels}: the effect at each \code{value}, on the
  linear scale.}
\item{n_regions}{by \code{term}, the \code{probability} of each number of \code{regions}.}
\item{parameters}{the global coefficients and the variances, on the linear scale.}
\item{diagnostics}{split R-hat and effective sample size.}
A posterior that is read into another R process keeps these tables, and nothing else.
}
\seealso{\code{\link{site_contrast}}, \code{\link{predict.spfuse_fit}}}
\examples{
\dontrun{
data(nc.sids, package = "spData")
fit <- fuse(SID74 ~ varying(1), nc.sids, family = poisson, exposure = BIR74,
            lonlat = c("lon", "lat"))
risk <- posterior(fit, scale = "relative")
subset(risk$sites, exceedance > 0.8)
plot(update(risk, threshold = 1.5))
}
}
