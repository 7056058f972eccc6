# Algorithm 1 of Chen, Xiao and Staicu (2019) as a plain loop, with mgcv and nlme as in section 4.
# Arguments: a CSV file, its subject, time and response columns, and how many resamples to time.
# Prints the observed distance and the processor seconds of one resample.
suppressMessages({
  library(mgcv)
  library(nlme)
})
arguments <- commandArgs(trailingOnly = TRUE)
rows <- setNames(na.omit(read.csv(arguments[1])[arguments[2:4]]), c("subject", "time", "y"))
rows$subject <- factor(rows$subject)
rows$time <- 2 * (rows$time - min(rows$time)) / diff(range(rows$time)) - 1
grid <- sort(unique(rows$time))
place <- match(rows$time, grid)
basis <- splines::splineDesign(-1.002 + 2.004 / 7 * (-3:10), grid)

# What depends on the design alone is done once: the pairs, pooled by their two times, and the QR.
pairs <- do.call(rbind, lapply(split(seq_len(nrow(rows)), rows$subject), function(own) {
  both <- cbind(rep(own, each = length(own)), own)
  both[both[, 1] != both[, 2], , drop = FALSE]
}))
cell <- (place[pairs[, 1]] - 1) * length(grid) + place[pairs[, 2]]
weights <- sqrt(rowsum(rep(1, length(cell)), cell)[, 1])
decomposition <- qr(weights * kronecker(basis, basis)[sort(unique(cell)), ], LAPACK = TRUE)

smooth_covariance <- function(products) {
  coefficients <- qr.coef(decomposition, rowsum(products, cell)[, 1] / weights)
  parts <- eigen(basis %*% matrix(coefficients, 10) %*% t(basis), symmetric = TRUE)
  parts$vectors %*% (pmax(parts$values, 0) * t(parts$vectors))
}

analyse <- function(rows) {
  rows$r <- resid(gam(y ~ s(time, k = 10), data = rows))
  null <- lme(r ~ 1, random = ~ time | subject, data = rows,
              control = lmeControl(opt = "optim", returnObject = TRUE))
  effects <- matrix(getVarCov(null), 2)
  lines <- cbind(1, grid) %*% effects %*% rbind(1, grid)
  alternative <- smooth_covariance(rows$r[pairs[, 1]] * rows$r[pairs[, 2]])
  gap <- tapply(rows$r^2, place, mean) - diag(alternative)
  list(
    distance = norm(alternative - smooth_covariance(lines[cell]), "F"),
    mean = rows$y - rows$r, effects = effects, noise = max(mean(gap[abs(grid) <= 0.5]), 0)
  )
}

observed <- analyse(rows)
resamples <- as.integer(arguments[5])
set.seed(1)
spent <- system.time(for (resample in seq_len(resamples)) {
  own <- (matrix(rnorm(2 * nlevels(rows$subject)), ncol = 2) %*% chol(observed$effects))
  own <- own[as.integer(rows$subject), ]
  noise <- rnorm(nrow(rows), sd = sqrt(observed$noise))
  rows$y <- observed$mean + own[, 1] + own[, 2] * rows$time + noise
  analyse(rows)
})
cat(observed$distance, (spent[["user.self"]] + spent[["sys.self"]]) / resamples, "\n")
