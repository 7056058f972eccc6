# Prints the processor seconds of RLRsim's 100,000 draws, and of the recipe of Staicu et al. (2012)
# on the DTI data, whose file is the argument.
suppressMessages({
  library(mgcv)
  library(RLRsim)
})
seconds <- function(work) sum(system.time(work)[c("user.self", "sys.self")])
bends <- function(t, knots) pmax(outer(t, quantile(t, seq_len(knots) / (knots + 1)), "-"), 0)

t <- seq(-1, 1, length = 100)
null_law <- min(replicate(3, seconds(
  LRTSim(cbind(1, t), bends(t, 25), q = 2, sqrt.Sigma = diag(25), nsim = 1e5)
)))

rows <- read.csv(commandArgs(TRUE)[1])
recipe <- seconds({
  y <- tapply(rows$fa, rows[c("subject", "position")], mean)
  sign <- ifelse(tapply(rows$group == rows$group[1], rows$subject, all), 1, -1)
  t <- seq(-1, 1, length = ncol(y))
  means <- rbind(colMeans(y[sign > 0, ], na.rm = TRUE), colMeans(y[sign < 0, ], na.rm = TRUE))
  own_mean <- means[1 + (sign < 0), ]
  y[is.na(y)] <- own_mean[is.na(y)]

  raw <- cov(y - own_mean)
  cells <- data.frame(expand.grid(a = t, b = t), value = c(raw))
  fit <- gam(value ~ s(a, b), data = cells[cells$a != cells$b, ], method = "REML")
  smooth <- matrix(predict(fit, cells), length(t))
  parts <- eigen((smooth + base::t(smooth)) / 2, symmetric = TRUE)
  variances <- pmax(parts$values, 0)
  variances[-seq_len(which(cumsum(variances) >= 0.99 * sum(variances))[1])] <- 0
  noise <- mean(pmax(diag(raw) - diag(smooth), 0))
  whiten <- base::t(parts$vectors) / sqrt(variances + noise)

  response <- c(whiten %*% (base::t(y) - colMeans(means)))
  X <- kronecker(c(sign), whiten %*% cbind(1, t))
  Z <- kronecker(c(sign), whiten %*% bends(t, 23))
  # The statistic comes from a small eigenproblem. A mixed-model fit would only add to R's time.
  left <- svd(qr.resid(qr(X), Z))
  squares <- c(crossprod(left$u, response))^2
  xi <- svd(Z, 0, 0)$d^2
  gain <- function(l) sum(squares * (1 - 1 / (1 + l * left$d^2)) - log1p(l * xi))
  statistic <- sum(qr.fitted(qr(X), response)^2) + max(0, sapply(exp(-200:100 / 10), gain))
  p_value <- mean(LRTSim(X, Z, q = 2, sqrt.Sigma = diag(23), nsim = 1e5) >= statistic)
})
cat(null_law, recipe, "\n")
