\name{scans}
\alias{scan_coef}
\alias{scan_counts}
\title{Scan for Clusters of Coefficients or of Cases}
\description{
\code{scan_coef} tests for clusters of sites in which a regression's coefficients differ.
\code{scan_counts} tests for places, and runs of periods, with too many or too few cases.
}
\usage{
scan_coef(formula, data, graph = NULL, site = NULL, coords = NULL,
          lonlat = NULL, adjust = NULL, weights = NULL, population = NULL,
          n_sim = 999, seed = 0, ...)
scan_counts(cases, data, graph = NULL, site = NULL, time = NULL,
            coords = NULL, lonlat = NULL, population = NULL,
            expected = NULL, n_sim = 999, seed = 0, ...)
}
\arguments{
\item{formula}{an R formula without markers. Every coefficient may differ in a cluster.}
\item{data, graph, site, coords, lonlat, weights, seed}{as in \code{\link{fuse}}.}
\item{adjust}{a one-sided formula of terms with one coefficient everywhere.}
\item{cases}{the counts. This and the next three columns may be given as a name in quotes, or as an
  expression that is evaluated in \code{data}.}
\item{time}{the periods: numbers, dates or an ordered factor. Without it the scan is spatial.}
\item{population}{the people at risk.}
\item{expected}{each row's expected count, such as the fitted values of a \code{\link{glm}}.}
\item{n_sim}{the number of Monte Carlo replicates.}
\item{\dots}{other options of the Python scan and of its \code{fit}: \code{max_radius},
  \code{max_sites}, \code{max_share}, \code{shape}, \code{zones} (a list of vectors of site IDs)
  and \code{alpha}; \code{stages} for coefficients; \code{model}, \code{windows},
  \code{max_duration} and \code{direction} for counts.}
}
\value{
A list of class \code{spfuse_scan}, with \code{print}, \code{summary} and \code{plot} methods.
\item{clusters}{a data frame in the order found, ending with the first cluster that is not
  significant. Its column \code{members} is a list of site IDs.}
\item{membership}{for each site, the number of its significant cluster, or 0.}
\item{coefficients}{of \code{scan_coef}: the background's, and each cluster's differences from
  them. Also given by \code{coef}.}
}
\references{
Lee, Gangnon and Zhu, \dQuote{Cluster detection of spatial regression coefficients}.

Kulldorff, \dQuote{A spatial scan statistic}.
}
\examples{
\dontrun{
# Needs Python with spfuse.
data(nc.sids, package = "spData")
scan_counts(SID74, nc.sids, population = BIR74, lonlat = c("lon", "lat"))
}
}
