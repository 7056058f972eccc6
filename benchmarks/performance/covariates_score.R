# The published score test of knee on hip, written plainly with mgcv and full matrices.
# Usage: Rscript covariates_score.R gait.csv. Prints the seconds, the statistic and the p-value.
suppressMessages(library(mgcv))
gait <- read.csv(commandArgs(TRUE)[1])
gait <- gait[order(gait$subject, gait$cycle), ]
times <- sort(unique(gait$cycle))
m <- length(times)
n <- nrow(gait) / m

smooth_covariance <- function(centred) {
  raw <- crossprod(centred) / n
  cells <- data.frame(expand.grid(s = times, t = times), product = as.vector(raw))
  fit <- gam(product ~ te(s, t, k = 10, bs = "ps"), data = cells[cells$s != cells$t, ])
  surface <- matrix(predict(fit, cells), m)
  parts <- eigen((surface + t(surface)) / 2, symmetric = TRUE)
  values <- pmax(parts$values, 0)
  kept <- seq_len(which(cumsum(values) >= 0.99 * sum(values))[1])
  smooth <- parts$vectors[, kept] %*% (values[kept] * t(parts$vectors[, kept]))
  list(smooth = smooth, total = smooth + mean(pmax(diag(raw - surface), 0)) * diag(m))
}

score_test <- function() {
  hip <- matrix(gait$hip, n, byrow = TRUE)
  centred <- sweep(hip, 2, colMeans(hip))
  own <- smooth_covariance(centred)
  gait$x <- as.vector(t(centred %*% solve(own$total, own$smooth)) + colMeans(hip))

  full <- gam(knee ~ s(cycle, k = 7, bs = "ps") + s(cycle, by = x, k = 7, bs = "ps"), data = gait)
  sigma <- kronecker(diag(n), smooth_covariance(matrix(residuals(full), n, byrow = TRUE))$total)
  splines <- smoothCon(s(cycle, k = 7, bs = "ps"), gait)[[1]]
  fine <- PredictMat(splines, data.frame(cycle = seq(min(times), max(times), length.out = 400)))
  basis <- splines$X %*% solve(chol(crossprod(fine) / 400))
  tested <- gait$x * basis

  null_variance <- function(log_tau) sigma + exp(log_tau) * tcrossprod(basis)
  deviance <- function(log_tau) {
    root <- chol(null_variance(log_tau))
    2 * sum(log(diag(root))) + sum(backsolve(root, gait$knee, transpose = TRUE)^2)
  }
  inverse <- chol2inv(chol(null_variance(optimize(deviance, c(-10, 15))$minimum)))
  information <- function(a, b) sum((t(a) %*% inverse %*% b)^2) / 2
  weights <- eigen(t(tested) %*% inverse %*% tested, symmetric = TRUE)$values
  squares <- sum((t(tested) %*% inverse %*% gait$knee)^2)
  efficient <- information(tested, tested) - information(tested, basis)^2 / information(basis, basis)
  draws <- weights %*% matrix(rchisq(7 * 9999, 1), 7)
  c(max(squares - sum(weights), 0)^2 / 4 / efficient, (1 + sum(draws >= squares)) / 10000)
}

set.seed(1)
found <- score_test()
seconds <- sum(system.time(score_test())[1:2])
cat(seconds, found, "\n")
