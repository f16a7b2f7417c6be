# Rscript fit.R FILE N P REPEATS: covMcd on a row-major file of doubles.
# Prints its fastest time, and ln det of its raw subset's covariance (divisor: the subset's size).
suppressMessages(library(robustbase))
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.integer(arguments[2])
p <- as.integer(arguments[3])
x <- matrix(readBin(arguments[1], "double", n * p), n, p, byrow = TRUE)
invisible(covMcd(matrix(rnorm(200), 100)))  # loads what the first call needs

seconds <- Inf
for (i in seq_len(as.integer(arguments[4]))) {
  set.seed(0)
  started <- Sys.time()
  fit <- covMcd(x, alpha = 0.75)
  seconds <- min(seconds, as.numeric(Sys.time() - started, units = "secs"))
}

# Its subset is a few units larger than 75%, so determinants are compared on the nearest 75%.
size <- floor(0.75 * n)
nearest <- x[order(mahalanobis(x, fit$raw.center, fit$raw.cov))[seq_len(size)], ]
cat(seconds, determinant(cov(nearest) * (size - 1) / size)$modulus, "\n")
