# R's answers for tests/inference. Run from the repository's root, after glm.R.
library(MASS); library(car); library(sandwich); library(survival)
data <- as.data.frame(jsonlite::read_json("tests/reference/glm.json", simplifyVector = TRUE)$data)
control <- glm.control(epsilon = 1e-14, maxit = 100)
columns <- function(table, ...) lapply(list(...), function(name) table[[name]])

gamma <- glm(amount ~ x + g + offset(o), Gamma("log"), data, w, control = control)
counts <- glm(count ~ x + g + offset(o), poisson, data, w, control = control)
nb <- function(formula) glm.nb(formula, data, w, control = glm.control(1e-11, 100))
full <- nb(count ~ x + g + offset(o))
# drop1 and add1 divide by other dispersions than anova does, so their F comes from pairs of fits.
pair <- function(small, large) anova(small, large, test = "F")[2, ]
dropped <- rbind(pair(update(gamma, ~ . - x), gamma), pair(update(gamma, ~ . - g), gamma))
added <- rbind(pair(gamma, update(gamma, ~ . + trials)), pair(gamma, update(gamma, ~ . + x:g)))
wald <- function(fit, test, ...) {
  table <- linearHypothesis(fit, c("gb = gc", "2 * x + gb = 1"), test = test, ...)
  c(table[[test]][2], table[[ncol(table)]][2])
}
tobin <- read.csv("jaxglm/datasets/data/tobin.csv")
tobit <- function(right) survreg(update(Surv(durable, durable > 0, type = "left") ~ ., right), tobin,
                                 dist = "gaussian", control = survreg.control(rel.tolerance = 1e-12))

answers <- list(
  sequential_f = columns(anova(gamma, test = "F"), df = "Df", df_resid = "Resid. Df",
    deviance = "Resid. Dev", deviance_drop = "Deviance", F = "F", p = "Pr(>F)"),
  sequential_chi2 = columns(anova(gamma, test = "Chisq"), p = "Pr(>Chi)"),
  no_intercept = columns(anova(update(counts, ~ 0 + g + x + offset(o)), test = "Chisq"),
    df = "Df", deviance = "Resid. Dev", p = "Pr(>Chi)"),
  nested = columns(anova(update(gamma, ~ 1 + offset(o)), update(gamma, ~ . - g), gamma, test = "F"),
    df = "Df", deviance = "Resid. Dev", F = "F", p = "Pr(>F)"),
  drop1 = columns(drop1(counts, test = "Chisq"),
    df = "Df", deviance = "Deviance", aic = "AIC", chi2 = "LRT", p = "Pr(>Chi)"),
  add1 = columns(add1(counts, ~ .^2 + trials * times + factor(cluster), test = "Chisq"),
    df = "Df", deviance = "Deviance", aic = "AIC", chi2 = "LRT", p = "Pr(>Chi)"),
  drop1_f = columns(rbind(NA, dropped), F = "F", p = "Pr(>F)"),
  add1_f = columns(rbind(NA, added), F = "F", p = "Pr(>F)"),
  negative_binomial = columns(anova(nb(count ~ offset(o)), nb(count ~ x + offset(o)), full),
    chi2 = "LR stat.", p = "Pr(Chi)"),
  overdispersion = c(2 * (logLik(full) - logLik(counts))),
  wald = list(f = wald(gamma, "F"), chi2 = wald(counts, "Chisq"),
              robust = wald(gamma, "F", vcov. = vcovHC(gamma, "HC3"))),
  tobit = columns(anova(tobit(~ 1), tobit(~ age), tobit(~ age + quant)), chi2 = "Deviance", p = "Pr(>Chi)")
)
json <- sapply(answers, jsonlite::toJSON, digits = I(10), auto_unbox = TRUE, na = "null")
writeLines(c("{", paste(sprintf('"%s": %s', names(answers), json), collapse = ",\n"), "}"),
           "tests/reference/inference.json")
