# MM regression, stepwise selection and Kaplan-Meier curves. Run from the repository's root.
library(robustbase)
library(survival)
set.seed(1)
n <- 120
data <- data.frame(x = round(rnorm(n), 3), z = round(rnorm(n), 3), u = round(rnorm(n), 3),
                   g = sample(letters[1:4], n, TRUE), w = sample(1:3, n, TRUE))
data$count <- rpois(n, exp(1 + 0.3 * data$x * (data$g == "b") + 0.2 * data$z))
data$y <- round(1 + 2 * data$x - data$z + (data$g == "c") + rnorm(n) / sqrt(data$w), 3)
data$bad <- data$x + 9 * (seq_len(n) <= 20)

mm <- function(formula, data) {
  fit <- lmrob(formula, data, weights = w, refine.tol = 1e-12, rel.tol = 1e-12, k.max = 2000,
               max.it = 500, nResample = 5000, best.r.s = 20)
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), scale = fit$scale,
       weights = unname(fit$rweights))
}
path <- function(fit, ...) {
  found <- step(fit, ..., trace = 0)
  list(steps = I(as.character(found$anova$Step[-1])), gains = I(diff(found$anova$AIC)))
}
upper <- ~ (x + z + u + g)^2
none <- glm(count ~ offset(log(w) / 9), poisson, data)
tobit <- survreg(Surv(pmin(y, 2.5), y < 2.5) ~ x + z, data, dist = "gaussian")
curve <- survfit(Surv((pmin(data$y, 2.5) - predict(tobit)) / tobit$scale, data$y < 2.5) ~ 1,
                 conf.type = "log-log")
seen <- curve$n.event > 0

jsonlite::write_json(list(
  data = data, swiss = setNames(data.frame(swiss, row.names = NULL), sub(".", "_", names(swiss), fixed = TRUE)),
  mm = list(
    stars = mm(log.light ~ log.Te, cbind(starsCYG, w = 1)), weighted = mm(y ~ bad + z + g, data)
  ),
  step = list(
    backward = path(glm(count ~ (x + z + u + g)^2, poisson, data), direction = "backward"),
    forward = path(none, upper, direction = "forward"),
    both = path(glm(count ~ u * g, poisson, data), upper),
    bic = path(lm(y ~ (x + z + u + g)^2, data, weights = w), direction = "both", k = log(n)),
    origin = path(lm(y ~ 0 + g + x + u + g:z, data), direction = "backward"),
    censored = path(survreg(Surv(pmin(y, 2.5), y < 2.5) ~ x * u + z + g, data, dist = "gaussian"))
  ),
  kaplan_meier = lapply(unclass(curve)[c("time", "surv", "lower", "upper")], `[`, seen)
), "tests/reference/remedies.json", digits = 10, auto_unbox = TRUE, dataframe = "columns")
