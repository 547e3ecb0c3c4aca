# Mixtures by flexmix. Run from this folder: Rscript mixture.R
suppressMessages({ library(flexmix); library(jsonlite) })
set.seed(1)
n <- 120
d <- data.frame(x = round(runif(n), 3), v = round(rnorm(n), 3), id = rep(1:40, each = 3))
d$age <- round(rnorm(40), 3)[d$id]
by_row <- runif(n) < 0.4
by_group <- (runif(40) < plogis(1.5 * d$age[!duplicated(d$id)]))[d$id]
d$y <- round(ifelse(by_row, 3 + 2 * d$x + rnorm(n, sd = 0.5), 1 - d$x + rnorm(n)), 3)
d$count <- rpois(n, exp(0.4 * d$v + ifelse(by_group, 1.2 + d$x, 0.8)))
d$hits <- rbinom(n, 20, plogis(ifelse(by_row, 0.5 + d$x, -1 - d$x)))

control <- list(tolerance = 1e-14, iter.max = 5000, minprior = 0)
describe <- function(fit) {
  means <- colMeans(fitted(fit))
  k <- order(means)
  list(loglik = c(logLik(fit)), parameters = fit@df, bic = BIC(fit), icl = ICL(fit),
       coef = unname(parameters(fit)[, k]), posterior = unname(posterior(fit)[, k[2]]))
}
gaussian <- flexmix(y ~ x, d, cluster = by_row + 1, control = control)
binomial <- flexmix(cbind(hits, 20 - hits) ~ x, d, cluster = by_row + 1, control = control,
                    model = FLXMRglm(family = "binomial"))
poisson <- flexmix(count ~ x | id, d, cluster = by_group + 1, control = control,
                   model = FLXMRglmfix(family = "poisson", fixed = ~v),
                   concomitant = FLXPmultinom(~age))
fits <- lapply(list(gaussian = gaussian, binomial = binomial, poisson = poisson), describe)
fits$poisson$membership <- unname(parameters(poisson, which = "concomitant"))
fits$binomial$se <- unname(sapply(refit(binomial)@components[[1]], function(m) m[, "Std. Error"]))
write_json(c(list(data = d), fits), "mixture.json", digits = 10, auto_unbox = TRUE, dataframe = "columns")
