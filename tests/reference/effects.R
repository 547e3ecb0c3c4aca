# R's answers for tests/inference/test_effects.py and test_means.py. Run from the repository's root.
library(emmeans); library(sandwich)
set.seed(4)
n <- 60
data <- data.frame(
  a = sample(c("p", "q", "r"), n, TRUE, c(0.45, 0.3, 0.25)), b = sample(c("u", "v"), n, TRUE),
  c = sample(c("k", "l", "m"), n, TRUE), x = round(runif(n, 1, 4), 2), flag = rbinom(n, 1, 0.3),
  e = round(runif(n, 1, 3), 1), w = sample(2:6, n, TRUE), cluster = sample(1:20, n, TRUE)
)
signal <- with(data, 0.3 * x + 0.5 * (a == "q") - 0.4 * (b == "v") * (a == "r"))
data$count <- rpois(n, data$e * exp(signal))
data$y <- round(rgamma(n, 8, 8 / exp(signal)), 3)
data$wins <- rbinom(n, data$w, plogis(signal - 1))
control <- glm.control(epsilon = 1e-14, maxit = 100)
fit <- function(formula, family, rows = data) do.call(glm, list(formula, family, rows, control = control))

numbers <- function(grid, ...) {
  s <- as.data.frame(summary(grid, infer = TRUE, type = "response", ...))
  k <- match("SE", names(s))
  list(estimate = s[[k - 1]], se = s$SE, lower = s[[k + 2]], upper = s[[k + 3]], p = s$p.value)
}
means <- function(model, ...) {
  grid <- suppressMessages(emmeans(model, ..., df = if (model$family$family %in% c("poisson", "binomial")) Inf else model$df.residual))
  list(means = numbers(grid), tukey = numbers(pairs(grid)), holm = numbers(pairs(grid), adjust = "holm"),
       difference = numbers(pairs(regrid(grid)), adjust = "none"),
       ratio = numbers(pairs(regrid(grid, "log")), adjust = "none"))
}
counts <- fit(count ~ a * b + c + log(x) + flag + offset(log(e)), poisson)
shares <- fit(cbind(wins, w - wins) ~ a + b * c + x, binomial)
holed <- fit(y ~ a * b + c, gaussian, subset(data, a != "r" | b != "v"))

# Average effects from differences of predict(), with a numerical Jacobian.
effect <- function(model, after, before, width, V) {
  at <- function(beta) {
    model$coefficients <- beta
    mean(predict(model, after, "response") - predict(model, before, "response")) / width
  }
  beta <- coef(model)
  J <- apply(diag(length(beta)) * 1e-4, 1, function(h) (at(beta + h) - at(beta - h)) / 2e-4)
  c(at(beta), sqrt(J %*% V %*% J))
}
effects <- function(model, rows = data, V = vcov(model)) rbind(
  effect(model, transform(rows, x = x + 1e-4), transform(rows, x = x - 1e-4), 2e-4, V),
  effect(model, transform(rows, a = "q"), transform(rows, a = "p"), 1, V),
  effect(model, transform(rows, a = "r"), transform(rows, a = "p"), 1, V)
)
curved <- fit(count ~ a * poly(x, 2) + b + x:e + offset(log(e * x)), poisson)

answers <- list(
  data = as.list(data), warpbreaks = as.list(warpbreaks),
  equal = means(counts, "a"), by = means(counts, "a", by = "b"), crossed = means(counts, c("b", "a")),
  at = means(counts, "x", at = list(x = c(1.5, 2, 3), c = c("k", "m"))),
  proportional = means(shares, "a", weights = "proportional"), cells = means(shares, "a", weights = "cells"),
  inverse = means(fit(y ~ a + b + x, Gamma), "a"),
  empty = means(holed, "a", by = "b"), additive = means(holed, "c"),
  effects = effects(curved),
  clustered = effects(curved, V = vcovCL(curved, data$cluster, type = "HC0")),
  grouped = effects(curved, transform(subset(data, b == "v"), e = 2))
)
json <- sapply(answers, jsonlite::toJSON, digits = I(10), auto_unbox = TRUE, na = "null")
writeLines(c("{", paste(sprintf('"%s": %s', names(answers), json), collapse = ",\n"), "}"),
           "tests/reference/effects.json")
