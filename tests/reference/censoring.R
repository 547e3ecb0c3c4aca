# Writes censoring.json: data and the answers of survival::survreg. Run from this directory.
library(survival)
set.seed(1)
n <- 90
d <- data.frame(x = round(rnorm(n), 2), site = sample(c("a", "b", "c"), n, TRUE),
                copies = sample(1:3, n, TRUE), shift = round(runif(n), 2), batch = rep(1:15, 6))
y <- round(exp(0.5 + 0.6 * d$x + 0.4 * (d$site == "b") + d$shift + rnorm(n, sd = 0.7)), 2)
limit <- sample(c(1, 2), n, TRUE)
binned <- runif(n) < 0.3
d$lo <- ifelse(y <= limit, NA, ifelse(y >= 8, 8, ifelse(binned, floor(y), y)))
d$hi <- ifelse(y <= limit, limit, ifelse(y >= 8, NA, ifelse(binned, floor(y) + 1, y)))

answers <- function(dist) {
  formula <- Surv(lo, hi, type = "interval2") ~ x + site + offset(shift)
  control <- survreg.control(rel.tolerance = 1e-13)
  fit <- survreg(formula, d, weights = copies, dist = dist, control = control)
  long <- d[rep(seq_len(n), d$copies), ]
  robust <- survreg(formula, long, dist = dist, control = control, robust = TRUE)
  clustered <- survreg(formula, long, dist = dist, control = control, cluster = batch)
  without <- t(sapply(c(1, 2, 3), function(i) {
    refit <- survreg(formula, d[-i, ], weights = copies, dist = dist, control = control)
    c(coef(refit), refit$scale^2)
  }))
  list(coef = coef(fit), scale = fit$scale, vcov = vcov(fit), loglik = fit$loglik,
       robust = vcov(robust), clustered = vcov(clustered), without = without)
}
result <- list(data = as.list(d), gaussian = answers("gaussian"), lognormal = answers("lognormal"))
writeLines(jsonlite::toJSON(result, digits = I(12), na = "null", auto_unbox = TRUE), "censoring.json")
