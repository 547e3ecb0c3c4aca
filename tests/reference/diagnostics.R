# R's answers for the tests of jaxglm.diagnostics and of the remedies. Run from the repository's root.
suppressMessages({library(MASS); library(car); library(lmtest); library(strucchange); library(brglm2); library(mgcv)})
set.seed(5)
n <- 42
data <- data.frame(
  x = round(runif(n, 0.5, 3), 2), g = rep(c("a", "b", "c"), length.out = n),
  w = round(runif(n, 0.5, 3), 1), times = sample(1:3, n, TRUE), dose = rep(1:7, each = 6),
  trials = sample(30:50, n, TRUE)
)
data$z <- round(0.7 * data$x + rnorm(n, 0, 0.5) + 0.3 * (data$g == "b"), 2)
signal <- with(data, 0.3 * x + 0.1 * x^2 - 0.4 * z + 0.3 * (g == "b"))
data$y <- round(3 + 2 * signal + data$x * 0.2 * as.numeric(arima.sim(list(ar = 0.4), n)), 3)
data$y[17] <- data$y[17] + 2.5
data$count <- rnbinom(n, size = 5, mu = exp(0.4 + signal))
data$amount <- round(rgamma(n, 6, 6 / exp(signal)), 3)
data$successes <- rbinom(n, data$trials, plogis(-1 + 0.1 * data$dose + 0.02 * data$dose^2))
data$failures <- data$trials - data$successes
data$separated <- as.numeric(data$x > 1.7)
data$rare <- ifelse(data$g == "c", 0, data$count)
tight <- glm.control(epsilon = 1e-14, maxit = 200)
pair <- function(test) unname(c(test$statistic, test$p.value))
table <- function(m) list(coef = unname(coef(m)), se = unname(sqrt(diag(vcov(m)))))

model <- lm(y ~ x + z + g, data)
weighted <- lm(y ~ x + z + g, data, weights = w)
counts <- glm(count ~ x + z + g, poisson, data, control = tight)
amounts <- glm(amount ~ x + z + g, Gamma("log"), data, control = tight)
X <- model.matrix(model)
e <- residuals(model)
moment <- function(k) mean(e^k)
worst <- outlierTest(weighted)
profile <- boxcox(model, lambda = c(-1, 0, 0.5, 1), plotit = FALSE)
power <- powerTransform(model)
deleted <- function(m) sapply(1:n, function(i) predict(update(m, data = data[-i, ]), data[i, ], type = "response"))
added <- function(m, column) {
  larger <- update(m, . ~ . + square, data = cbind(data, square = column^2))
  unname(sign(coef(larger)["square"]) * sqrt((deviance(m) - deviance(larger)) / summary(larger)$dispersion))
}
replicated <- function(formula, family, test) {
  m <- glm(formula, family, data, control = tight)
  row <- anova(m, glm(update(formula, . ~ factor(dose)), family, data, control = tight), test = test)[2, ]
  c(if (test == "F") row$F else row$Deviance, row[[ncol(row)]])
}
firth <- function(formula, family) table(glm(formula, family, data, method = brglmFit, type = "AS_mean", epsilon = 1e-13, maxit = 2000))
robust <- function(m) c(table(m), scale = m$s, list(weights = m$w))
ridge <- function(formula, family) {
  frame <- list(response = data[[formula]], M = X[, -1])
  m <- gam(response ~ M, family, frame, paraPen = list(M = list(diag(4), sp = 2.5)), control = list(epsilon = 1e-13))
  list(coef = unname(coef(m)), se = unname(sqrt(diag(m$Ve))), edf = sum(m$edf), dispersion = m$sig2)
}
phones <- data.frame(MASS::phones)

jsonlite::write_json(list(
  data = data, phones = phones,
  dw = lapply(c(two.sided = "two.sided", greater = "greater", less = "less"), function(a) pair(dwtest(model, alternative = a, exact = TRUE, iterations = 100))),
  dw_ordered = pair(dwtest(model, order.by = data$z, alternative = "two.sided", exact = TRUE, iterations = 100)),
  bp = pair(bptest(model)), bp_plain = pair(bptest(model, ~ x + w, studentize = FALSE, data = data)),
  ncv = unlist(ncvTest(weighted)[c("ChiSquare", "p")], use.names = FALSE),
  levene = unlist(leveneTest(e, factor(data$g))[1, 2:3], use.names = FALSE), variances = as.vector(tapply(e, data$g, var)),
  shapiro = pair(shapiro.test(e)), skewness = moment(3) / moment(2)^1.5, kurtosis = moment(4) / moment(2)^2 - 3,
  outlier = unname(c(worst$rstudent[1], worst$bonf.p[1], as.numeric(names(worst$rstudent)[1]) - 1)),
  curvature = unname(residualPlots(model, plot = FALSE)[c("x", "z"), ]),
  reset = pair(resettest(model, power = 2)),
  curvature_poisson = c(added(counts, data$x), added(counts, data$z)),
  link_poisson = added(counts, predict(counts)), link_gamma = added(amounts, predict(amounts)),
  replicates = list(
    gaussian = replicated(y ~ dose, gaussian, "F"), gamma = replicated(amount ~ dose, Gamma("log"), "F"),
    binomial = replicated(cbind(successes, failures) ~ dose, binomial, "Chisq")
  ),
  pearson_poisson = sum(residuals(counts, "pearson")^2), zeros = sum(dpois(0, fitted(counts))),
  vif = unname(vif(weighted)), vif_poisson = unname(vif(counts)),
  kappa = c(kappa(X, exact = TRUE), kappa(sweep(X, 2, sqrt(colSums(X^2)), "/"), exact = TRUE)),
  press = sum(rstandard(weighted, type = "predictive")^2),
  press_poisson = sum(poisson()$dev.resids(data$count, deleted(counts), 1)),
  r_squared = unlist(summary(weighted)[c("r.squared", "adj.r.squared")], use.names = FALSE),
  fvratio = sapply(1:n, function(i) (predict(update(weighted, data = data[-i, ]), data[i, ], se.fit = TRUE)$se.fit / predict(weighted, data[i, ], se.fit = TRUE)$se.fit)^2),
  recursive = recresid(model),
  box_cox = list(power = profile$x, loglik = profile$y, estimate = unname(power$lambda),
    # MASS::boxcox leaves the weights off the response, so this one is worked from the definition.
    weighted = c(logLik(update(weighted, (sqrt(y) - 1) / 0.5 ~ .))) - 0.5 * sum(log(data$y))),
  firth = list(
    logit = firth(separated ~ x + z + g, binomial), probit = firth(cbind(successes, failures) ~ x + z + g, binomial("probit")),
    separated_probit = firth(separated ~ x + z + g, binomial("probit")), poisson = firth(rare ~ x + z + g + offset(log(w)), poisson)
  ),
  robust = list(
    huber = robust(rlm(y ~ x + z + g, data, weights = w, acc = 1e-13, maxit = 1000)),
    bisquare = robust(rlm(y ~ x + z + g, data, weights = w, psi = psi.bisquare, acc = 1e-13, maxit = 1000)),
    phones = robust(rlm(calls ~ year, phones, psi = psi.bisquare, acc = 1e-13, maxit = 1000))
  ),
  ridge = list(gaussian = ridge("y", gaussian), poisson = ridge("count", poisson))
), "tests/reference/diagnostics.json", digits = 11, auto_unbox = TRUE, dataframe = "columns")
