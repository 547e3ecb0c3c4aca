# Rscript tests/reference/several.R, from the top of the repository.
suppressMessages({library(pscl); library(glmmTMB); library(survival); library(ordinal); library(nnet)})
set.seed(1)
n <- 150
d <- data.frame(x = round(rnorm(n), 3), g = sample(c("a", "b", "c"), n, TRUE), t = sample(1:4, n, TRUE))
mu <- plogis(0.3 + 0.6 * d$x)
d$share <- round(rbeta(n, mu * 12, (1 - mu) * 12), 4)
d$s <- rbinom(n, 12, rbeta(n, mu * 5, (1 - mu) * 5))
d$heavy <- round(1 + d$x + rt(n, 3) * exp(0.3 * d$x), 3)
d$cost <- round(rbinom(n, 1, mu) * rgamma(n, 3, 3 / exp(1 + 0.4 * d$x)), 4)
d$time <- round(rweibull(n, 1.5, exp(1 + 0.5 * d$x)), 4)
d$count <- rbinom(n, 1, plogis(1.5 - log(d$t) + d$x)) * rpois(n, d$t * exp(0.5 + 0.3 * d$x))
d$grade <- cut(d$x + (d$g == "b") + rlogis(n), c(-Inf, -1, 0, 1.5, Inf), labels = FALSE)
b <- read.csv("jaxglm/datasets/data/biochemists.csv")
out <- function(m, coef = stats::coef(m), v = vcov(m), ...)
  list(coef = unname(coef), se = unname(sqrt(diag(v))), loglik = c(logLik(m)), ...)
zeros <- function(m) out(m, mean = unname(fitted(m)[1:5]))
tmb <- function(...) {
  m <- glmmTMB(...)
  out(m, m$fit$par, vcov(m, full = TRUE), mean = predict(m, type = "response")[1:5])
}
life <- function(dist) {
  m <- survreg(Surv(pmin(time, 4), time < 4) ~ x + g, d, dist = dist)
  out(m, c(coef(m), log(m$scale)))
}
graded <- function(link) {
  m <- clm(grade ~ x + g, data = transform(d, grade = factor(grade)), link = link)
  out(m, chances = unname(predict(m, d[1:3, c("x", "g")])$fit))
}
f <- art ~ fem + mar + kid5 + phd + ment | ment
m <- multinom(grade ~ x + g, d, reltol = 1e-15, trace = FALSE)
jsonlite::write_json(list(
  data = as.list(d),
  inflated = zeros(zeroinfl(f, b, dist = "negbin", reltol = 1e-15)),
  hurdle = zeros(hurdle(f, b, dist = "negbin", reltol = 1e-15)),
  offsets = zeros(zeroinfl(count ~ x + offset(log(t)) | x + offset(log(t)), d, reltol = 1e-15)),
  alpha = tmb(art ~ ment, b, nbinom2, dispformula = ~fem),
  truncated = tmb(art ~ ment, b[b$art > 0, ], truncated_poisson),
  costs = tmb(cost ~ x, d, ziGamma("log"), ziformula = ~x, dispformula = ~g),
  beta = tmb(share ~ x, d, beta_family, dispformula = ~g),
  trials = tmb(cbind(s, 12 - s) ~ x, d, betabinomial),
  student = tmb(heavy ~ x, d, t_family, dispformula = ~x),
  weibull = life("weibull"), loglogistic = life("loglogistic"),
  logit = graded("logit"), probit = graded("probit"), cloglog = graded("cloglog"),
  nominal = c(logLik(clm(grade ~ 1, nominal = ~ x + g, data = transform(d, grade = factor(grade))))),
  multinomial = out(m, c(t(coef(m))), chances = unname(fitted(m)[1:3, ]))
), "tests/reference/several.json", digits = 9, auto_unbox = TRUE)
