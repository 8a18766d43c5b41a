\name{fuse}
\alias{fuse}
\title{Find Where and When a Regression Changes}
\description{
Fits a regression whose coefficients may drift over a map, or change from region to region or from
period to period.
}
\usage{
fuse(formula, data, graph = NULL, family = "gaussian", site = NULL,
     coords = NULL, lonlat = NULL, exposure = NULL, weights = NULL,
     offset = NULL, method = "search", options = list(),
     dispersion = NULL, missing = "drop", seed = 0, ..., errors = NULL)
}
\arguments{
\item{formula}{an R formula with markers, such as \code{y ~ z + varying(1 + x)}.}
\item{data}{a data frame, or an \code{sf} object of points or polygons.}
\item{graph}{which sites are neighbours: an \code{nb} or \code{listw} of \pkg{spdep}, or a data
  frame with two columns of site IDs. Two sites are neighbours if either lists the other, and the
  weights of a \code{listw} are not used. The default is contiguity for polygons, and else the
  Delaunay triangulation less its overlong edges.}
\item{family}{\code{gaussian}, \code{poisson} or \code{binomial}, by name or as in
  \code{\link{glm}} with the default link; or \code{"negative_binomial"}.}
\item{site}{the site IDs, which are matched to the graph's \code{region.id}, never by position.
  The default is the row names. This and the next three columns may be given as a name in quotes,
  or as an expression that is evaluated in \code{data}.}
\item{exposure}{what counts are out of: a population, or the binomial's number of trials.}
\item{weights}{positive weights, inversely proportional to the variance of each row.}
\item{offset}{added to the linear predictor, as is any \code{offset()} in the formula.}
\item{coords, lonlat}{the names of two columns: planar coordinates, or longitude and latitude in
  degrees. An \code{sf} object needs neither.}
\item{method}{\code{"search"}, \code{"lasso"}, \code{"scc"}, \code{"rscc"}, \code{"shade"} or
  \code{"adaptive_tree"}.}
\item{options}{the method's options under their Python names, such as \code{list(lam = 0.1)}.
  The \code{start} of \code{"shade"} is a data frame like \code{coef(fit, "local")}.}
\item{dispersion}{a number that fixes the dispersion of counts, which is otherwise estimated.}
\item{missing}{\code{"drop"} rows with missing values, with a warning, or \code{"raise"} an error.}
\item{seed}{a whole number. R's own random numbers are neither used nor changed.}
\item{\dots}{other arguments of the Python model's \code{fit}, such as \code{cov_type}.}
\item{errors}{\code{"independent"}; \code{"robust"}, for Student-t noise whose scale may differ over
  the map; or \code{"spatial"}, for noise that is correlated between neighbours. The default is
  \code{"robust"} for a Gaussian response with \code{varying()} or \code{smooth()}, and otherwise
  \code{"independent"}.}
}
\details{
R expands the formula and codes its factors as \code{\link{lm}} does. These markers are added:
\describe{
\item{\code{varying(1 + x)}}{Each coefficient is a level for each region plus a smooth field. The
  data decide, column by column, whether either is needed.}
\item{\code{smooth(1 + x)}}{The smooth field alone.}
\item{\code{local(1 + x)}}{Each column has its own map of regions. With \code{per = week}, there is
  a map for each period.}
\item{\code{regimes(1 + x)}}{The columns share one map.}
\item{\code{steps(year)}}{An effect that is constant between change points.}
\item{\code{trend(week, order = 1)}}{A piecewise polynomial effect.}
\item{\code{levels(job)}}{A factor whose levels merge: only neighbours if it is ordered.
  \code{local(levels(job))} merges both regions and levels.}
}
A marker has an intercept only where \code{1} is written, and then absorbs the global one.
A function of your own that is named \code{varying} or \code{smooth} keeps its meaning. For Tukey's
smoother, write \code{stats::smooth(x)}.

The environment variable \env{RETICULATE_PYTHON} names the Python in which spfuse is installed.
Its errors and warnings are signalled with the classes \code{spfuse_error} and
\code{spfuse_warning}; an error in the input is also a \code{spfuse_input_error}.
}
\value{
A list of class \code{spfuse_fit}, which includes
\item{coefficients}{the global coefficients, then one for each region, segment or group.}
\item{local, regions}{data frames of each site's coefficients and region labels.}
\item{structure}{a data frame with a row for each column of \code{local}: its \code{kind}
  (\code{"constant"}, \code{"drift"}, \code{"borders"} or \code{"both"}), its number of
  \code{regions}, the field's \code{drift_sd} and \code{range}, and the evidence for each part.}
\item{outliers}{with robust errors, a data frame of the rows that are discounted, with their
  \code{weight} and \code{resid}.}
\item{change_points}{for each time variable, the first period of each new segment.}
\item{fitted.values, residuals}{named by row, on the scale of the response.}
\item{tuning}{a data frame of what the method tried.}
\item{converged}{whether the method reached its tolerance.}
}
\seealso{\code{\link{predict.spfuse_fit}}, \code{\link{plot.spfuse}}, \code{\link{scan_coef}}}
\examples{
\dontrun{
# Needs Python with spfuse.
data(nc.sids, package = "spData")
fit <- fuse(SID74 ~ varying(1), nc.sids, graph = ncCR85.nb, site = CNTY.ID,
            family = poisson, exposure = BIR74, lonlat = c("lon", "lat"))
summary(fit)
fit$structure
plot(fit)
}
}
