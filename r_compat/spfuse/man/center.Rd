\name{center}
\alias{center}
\title{Centre a Variable in a Formula}
\description{
Subtracts the mean. In a formula, predictions subtract the mean of the fitted data.
}
\usage{center(x, at = mean(x, na.rm = TRUE))}
\arguments{
\item{x}{a numeric vector.}
\item{at}{the value to subtract.}
}
\value{The centred vector.}
\examples{
lm(dist ~ center(speed), cars)
}
