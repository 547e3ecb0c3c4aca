# R's answers for profiles and estimated variances. Run from the repository's root, after glm.R.
library(MASS); library(statmod); library(mgcv); library(nlme)
data <- as.data.frame(jsonlite::read_json("tests/reference/glm.json", simplifyVector = TRUE)$data)
control <- glm.control(epsilon = 1e-14, maxit = 200)
# confint interpolates by a spline, so the profile's steps are made short.
intervals <- function(fit) unname(suppressMessages(confint(profile(fit, del = 0.02, maxsteps = 300))))

counts <- count ~ x + g + offset(o)
nb <- glm.nb(counts, data, w, control = glm.control(1e-11, 100))
nb_drop <- function(alpha) {
  held <- glm(counts, negative.binomial(1 / alpha), data, w, control = control)
  nb$twologlik - 2 * sum(data$w * dnbinom(data$count, 1 / alpha, mu = fitted(held), log = TRUE))
}
x_drop <- function(b) {
  data$shifted <- data$o + b * data$x
  nb$twologlik - glm.nb(count ~ g + offset(shifted), data, w, control = glm.control(1e-11, 100))$twologlik
}
ends <- function(drop, estimate, lower, upper) sapply(list(c(lower, estimate), c(estimate, upper)),
  function(range) uniroot(function(v) drop(v) - qchisq(0.95, 1), range, tol = 1e-10)$root)

# Amounts with exact zeros, a precision and an offset.
set.seed(1)
claims <- data.frame(x = runif(60, -1, 1), z = rnorm(60), u = rnorm(60), w = runif(60, 0.5, 2), o = runif(60))
claims$y <- rTweedie(with(claims, exp(0.5 + 1.5 * x + o)), p = 1.5, phi = 2)
design <- model.matrix(~ x + z + u, claims)
tweedie_loglik <- function(mu, power, phi) sum(mapply(function(y, m, f) ldTweedie(y, m, power, f)[1], claims$y, mu, phi / claims$w))
tweedie_mean <- function(power) glm(y ~ x + z + u + offset(o), tweedie(power, 0), claims, w, control = control)
tweedie_profile <- function(power) {
  mu <- fitted(tweedie_mean(power))
  optimize(function(phi) tweedie_loglik(mu, power, phi), c(0.5, 10), maximum = TRUE, tol = 1e-9)
}
best <- optimize(function(p) tweedie_profile(p)$objective, c(1.2, 1.9), maximum = TRUE, tol = 1e-8)

claims$normal <- with(claims, 1 + x + exp(0.6 * z) * rnorm(60))
double <- gls(normal ~ x + z + u, claims, weights = varExp(form = ~z), method = "ML",
              control = glsControl(tolerance = 1e-12, msTol = 1e-14))

answers <- list(
  gamma = intervals(glm(amount ~ x + g + offset(o), Gamma("log"), data, w, control = control)),
  poisson = intervals(glm(counts, poisson, data, w, control = control)),
  alpha = ends(nb_drop, 1 / nb$theta, 0.1 / nb$theta, 10 / nb$theta),
  nb_x = ends(x_drop, coef(nb)[["x"]], coef(nb)[["x"]] - 0.5, coef(nb)[["x"]] + 0.5),
  claims = claims,
  tweedie = list(power = best$maximum, loglik = best$objective,
    dispersion = tweedie_profile(best$maximum)$maximum, coef = unname(coef(tweedie_mean(best$maximum))),
    se = unname(coef(summary(tweedie_mean(best$maximum)))[, 2]),
    interval = ends(function(p) 2 * (best$objective - tweedie_profile(p)$objective), best$maximum, 1.15, 1.9)),
  double = list(coef = unname(coef(double)), se = unname(sqrt(diag(vcov(double)))), loglik = c(logLik(double)),
    log_dispersion = 2 * unname(c(log(double$sigma), coef(double$modelStruct))))
)
jsonlite::write_json(answers, "tests/reference/variance.json", digits = NA, auto_unbox = TRUE, dataframe = "columns")
