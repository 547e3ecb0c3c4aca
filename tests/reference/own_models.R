# Writes own_models.json: Rscript tests/reference/own_models.R, from the repository's root.
suppressMessages({library(pscl); library(MASS); library(survival); library(jsonlite)})

# Counts with excess zeros, made without a generator so that the data are easy to read back.
i <- 1:120
x <- round(sin(i * 1.7), 3); z <- round(cos(i * 0.9), 3)
u <- (i * 0.618034) %% 1; v <- (i * 0.414214) %% 1
y <- ifelse(v < plogis(-0.6 + z), 0, qpois(u, exp(1 + 0.6 * x)))
zip <- zeroinfl(y ~ x | z, control = zeroinfl.control(reltol = 1e-15))

treated <- subset(Puromycin, state == "treated")
curve <- nls(rate ~ Vm * conc / (K + conc), treated, list(Vm = 200, K = 0.05),
             control = nls.control(tol = 1e-8))
ends <- suppressMessages(confint(glm(y ~ x, poisson)))

t <- round(2 + x + 0.5 * qlogis(u), 3)
logistic <- survreg(Surv(t) ~ x, dist = "logistic", control = survreg.control(rel.tolerance = 1e-13))

softplus <- structure(list(
  linkfun = function(mu) log(expm1(mu)), linkinv = function(eta) log1p(exp(eta)),
  mu.eta = plogis, valideta = function(eta) TRUE, name = "softplus"), class = "link-glm")
soft <- glm(y ~ x, poisson(softplus), control = glm.control(1e-15, 100))

write_json(list(
  data = list(x = x, z = z, y = y, t = t),
  zip = list(coef = unname(coef(zip)), se = unname(sqrt(diag(vcov(zip)))), loglik = c(logLik(zip))),
  curve = list(conc = treated$conc, rate = treated$rate, coef = unname(coef(curve)),
               loglik = c(logLik(curve))),
  poisson = list(lower = unname(ends[, 1]), upper = unname(ends[, 2])),
  logistic = list(coef = unname(coef(logistic)), se = unname(sqrt(diag(vcov(logistic)))),
                  scale = logistic$scale, loglik = logistic$loglik[2]),
  softplus = list(coef = unname(coef(soft)), se = unname(sqrt(diag(vcov(soft)))),
                  deviance = deviance(soft))
), "tests/reference/own_models.json", digits = 12, auto_unbox = TRUE)
