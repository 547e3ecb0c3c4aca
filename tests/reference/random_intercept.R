# Writes random_intercept.json: data and the answers of lme4. Run from this directory.
library(lme4)
control <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10))
herds <- transform(cbpp, herd = as.integer(herd), period = as.integer(period))
formula <- cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)
binomial_fit <- function(nodes) {
  fit <- glmer(formula, herds, binomial, nAGQ = nodes, control = control)
  list(coef = fixef(fit), se = sqrt(diag(as.matrix(vcov(fit)))), sd = getME(fit, "theta"),
       modes = ranef(fit)$herd[, 1], loglik = as.numeric(logLik(fit)))
}
boys <- read.csv("../../jaxglm/datasets/data/oxford_boys.csv")
linear <- lmer(height ~ age + (1 | boy), boys, REML = FALSE,
               control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
effects <- as.data.frame(ranef(linear))
result <- list(
  herds = as.list(herds), laplace = binomial_fit(1), adaptive = binomial_fit(25),
  boys = list(se = sqrt(diag(as.matrix(vcov(linear)))), sd = attr(VarCorr(linear)$boy, "stddev"),
              effects = effects$condval, effects_sd = effects$condsd, fitted = fitted(linear)[1:12])
)
writeLines(jsonlite::toJSON(result, digits = I(12), auto_unbox = TRUE), "random_intercept.json")
