# R's answers for tests/models/test_glm_against_r.py. Run from the repository's root.
# Every model has four columns, so that each family compiles once.
library(MASS); library(sandwich); library(statmod)
set.seed(2)
n <- 30
data <- data.frame(
  x = round(runif(n, -1, 1), 2), g = rep_len(c("a", "b", "c"), n), o = round(runif(n, 0, 0.04), 3),
  w = round(runif(n, 0.5, 3), 1), trials = sample(5:20, n, TRUE), times = sample(1:3, n, TRUE),
  cluster = sample(1:7, n, TRUE)
)
signal <- with(data, 0.5 * x + 0.3 * (g == "b"))
data$amount <- round(rgamma(n, 8, 8 / exp(0.5 + signal)), 3)
data$count <- rnbinom(n, size = 4, mu = exp(1.3 + signal))
data$successes <- rbinom(n, data$trials, plogis(-1 + 1.5 * signal))
data$failures <- data$trials - data$successes
data$binary <- rbinom(n, 1, plogis(2 * signal))
data$share <- data$successes / data$trials
new <- data.frame(x = c(-0.4, 0.6), g = c("c", "a"), o = c(0.01, 0.03), w = c(1, 2.5), trials = c(10, 25))
shown <- 1:6
control <- glm.control(epsilon = 1e-15, maxit = 200)
lower <- function(m) m[lower.tri(m, diag = TRUE)]

# The log density and the distribution function of a row, with weights as jaxglm defines them.
distributions <- function(name, alpha) switch(name,
  Gaussian = list(d = function(y, mu, phi, w) dnorm(y, mu, sqrt(phi / w), log = TRUE),
                  p = function(y, mu, phi, w) pnorm(y, mu, sqrt(phi / w))),
  Gamma = list(d = function(y, mu, phi, w) dgamma(y, w / phi, w / phi / mu, log = TRUE),
               p = function(y, mu, phi, w) pgamma(y, w / phi, w / phi / mu)),
  InverseGaussian = list(d = function(y, mu, phi, w) dinvgauss(y, mu, w / phi, log = TRUE),
                         p = function(y, mu, phi, w) pinvgauss(y, mu, w / phi)),
  Binomial = list(p = function(y, mu, phi, w) pbinom(floor(y * w + 1e-9), w, mu)),
  Poisson = list(p = function(y, mu, phi, w) ppois(floor(y), mu)),
  NegativeBinomial = list(p = function(y, mu, phi, w) pnbinom(floor(y), 1 / alpha, mu = mu))
)

describe <- function(fit, name, alpha = NULL, trials = fit$prior.weights) {
  family <- fit$family; y <- fit$y; w <- fit$prior.weights; mu <- fitted(fit); X <- model.matrix(fit)
  known <- name %in% c("Binomial", "Poisson", "NegativeBinomial")
  s <- summary.glm(fit, dispersion = if (known) 1); phi <- s$dispersion
  law <- distributions(name, alpha)
  # R's own logLik plugs in a dispersion that is not the maximiser for every family.
  loglik <- if (known) c(logLik(fit)) else if (!is.null(law)) optimize(
    function(u) sum(law$d(y, mu, exp(u), w)), c(-8, 3), maximum = TRUE, tol = 1e-10)$objective
  score <- function(beta) {
    eta <- drop(X %*% beta) + fit$offset; m <- family$linkinv(eta)
    colSums(X * w * (y - m) * family$mu.eta(eta) / family$variance(m))
  }
  observed <- apply(diag(1e-6, 4), 2, function(h) score(coef(fit) - h) - score(coef(fit) + h)) / 2e-6
  anscombe <- sapply(shown, function(i) sqrt(w[i]) / family$variance(mu[i])^(1 / 6) * integrate(
    function(t) family$variance(t)^(-1 / 3), mu[i], y[i], rel.tol = 1e-10)$value)
  link <- predict.glm(fit, new, se.fit = TRUE, dispersion = phi)
  mean <- predict.glm(fit, new, type = "response", se.fit = TRUE, dispersion = phi)
  critical <- qt(0.95, if (known) Inf else fit$df.residual)
  ends <- family$linkinv(link$fit + outer(link$se.fit, c(-critical, critical)))
  answer <- list(
    coef = coef(fit), se = s$coefficients[, 2], pvalues = s$coefficients[, 4],
    conf_int = coef(fit) + outer(s$coefficients[, 2], c(-critical, critical)),
    deviance = fit$deviance, null_deviance = fit$null.deviance, df_resid = fit$df.residual,
    dispersion = phi, loglik = loglik, aic = if (known || name == "Gaussian") AIC(fit),
    fitted = mu[shown], leverage = hatvalues(fit)[shown],
    residuals = c(sapply(c("response", "pearson", "deviance", "working"),
                         function(type) residuals(fit, type)[shown], simplify = FALSE),
                  list(anscombe = anscombe)),
    standardized = (residuals(fit, "deviance") / sqrt(phi * (1 - hatvalues(fit))))[shown],
    vcov = lapply(c(
      list(expected = s$cov.scaled, observed = phi * solve(observed),
           cluster = vcovCL(fit, data$cluster, type = "HC0"),
           "newey-west" = NeweyWest(fit, lag = 3, prewhite = FALSE)),
      sapply(paste0("HC", 0:3), function(type) vcovHC(fit, type), simplify = FALSE)), lower),
    link = cbind(link$fit, link$se.fit), mean = cbind(mean$fit, mean$se.fit, t(apply(ends, 1, sort)))
  )
  if (!is.null(law)) {
    answer$cdf <- cbind(law$p(y - known * 1e-3, mu, phi, trials), law$p(y, mu, phi, trials))[shown, ]
    # Quantiles of a new response whose linear predictor is normal around its estimate.
    if (family$link == if (name == "Binomial") "logit" else "log") answer$predictive <- t(sapply(1:2, function(i) {
      weight <- if (name == "Binomial") new$trials[i] else new$w[i]
      cdf <- function(y) integrate(function(z) dnorm(z) * law$p(
        y, family$linkinv(link$fit[i] + z * link$se.fit[i]), phi, weight), -8, 8, rel.tol = 1e-9)$value
      grid <- if (name == "Binomial") 0:weight / weight else 0:40
      sapply(pnorm(c(-critical, critical)), function(p) if (known) grid[which(sapply(grid, cdf) >= p)[1]]
             else uniroot(function(y) cdf(y) - p, c(if (name == "Gaussian") -9 else 1e-3, 50), tol = 1e-10)$root)
    }))
  }
  Filter(Negate(is.null), answer)
}

case <- function(name, link, family, response, weights, alpha = NULL) {
  formula <- paste(response, "~ x + g + offset(o)")
  fit <- do.call(glm, list(formula, family(link = make.link(link)), data, control = control,
                           weights = if (!is.null(weights)) data[[weights]],
                           start = if (name == "Binomial" && link == "log") c(-1, 0, 0, 0)))
  stopifnot(!fit$boundary)
  trials <- if (startsWith(response, "cbind")) data$trials else fit$prior.weights
  c(Filter(Negate(is.null), list(family = name, link_name = link, formula = formula,
                                 weights = weights, alpha = alpha)),
    describe(fit, name, alpha, trials))
}
cases <- list()
add <- function(name, family, links, response, weights, label = name, ...) for (link in links)
  cases[[paste(label, link)]] <<- case(name, link, family, response, weights, ...)
add("Gaussian", gaussian, c("identity", "log", "inverse"), "amount", "w")
add("Gamma", Gamma, c("inverse", "log", "identity"), "amount", "w")
add("InverseGaussian", inverse.gaussian, c("1/mu^2", "inverse", "log", "identity"), "amount", "w")
add("Binomial", binomial, c("logit", "probit", "cloglog", "cauchit", "log"), "share", "trials")
add("Binomial", binomial, "logit", "binary", NULL, "binary")
add("Binomial", binomial, "logit", "cbind(successes, failures)", NULL, "cbind")
add("Binomial", binomial, "logit", "cbind(successes, failures)", "times", "weighted cbind")
add("Poisson", poisson, c("log", "identity", "sqrt"), "count", "w")
add("QuasiPoisson", quasipoisson, "log", "count", "w")
add("QuasiBinomial", quasibinomial, "logit", "share", "trials")
add("NegativeBinomial", function(link) negative.binomial(4, link), "log", "count", "w",
    "fixed NegativeBinomial", alpha = 0.25)

for (link in c("log", "sqrt", "identity")) {
  formula <- "count ~ x + g + offset(o)"
  fit <- suppressWarnings(do.call(glm.nb, list(as.formula(formula), data, weights = data$w, link = link,
                                               control = glm.control(1e-13, 200))))
  X <- model.matrix(fit)
  loss <- function(t) -sum(data$w * dnbinom(
    data$count, 1 / t[5], mu = fit$family$linkinv(drop(X %*% t[1:4]) + data$o), log = TRUE))
  joint <- solve(optimHess(c(coef(fit), 1 / fit$theta), loss, control = list(ndeps = rep(5e-5, 5))))
  answer <- describe(fit, "NegativeBinomial", 1 / fit$theta)
  answer$vcov$observed <- lower(joint[1:4, 1:4])
  cases[[paste("NegativeBinomial", link)]] <- c(
    list(family = "NegativeBinomial", link_name = link, formula = formula, weights = "w",
         estimated_alpha = 1 / fit$theta, joint_vcov = joint), answer)
}

linear <- lm(amount ~ x + g + offset(o), data, weights = w)
cases[["Gaussian identity"]]$predictive <-
  predict(linear, new, interval = "prediction", level = 0.9, weights = new$w)[, 2:3]

strip <- function(x) if (is.list(x)) lapply(x, strip) else if (is.double(x)) unname(signif(x, 9)) else x
json <- function(x) jsonlite::toJSON(x, digits = NA, auto_unbox = TRUE)
writeLines(c(
  sprintf('{"data": %s,\n"new": %s,\n"cases": {', json(as.list(data[names(data) != "share"])), json(as.list(new))),
  paste(sprintf('"%s": %s', names(cases), sapply(strip(cases), json)), collapse = ",\n"), "}}"
), "tests/reference/glm.json")
