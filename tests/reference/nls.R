# Rscript nls.R writes nls.json.
data <- transform(Puromycin, state = as.character(state), w = rep(1:3, length = 23))
case <- function(fit) {
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), sigma = sigma(fit),
       p = unname(summary(fit)$coefficients[, 4]), loglik = c(logLik(fit)), aic = AIC(fit),
       deviance = deviance(fit), hc0 = unname(sqrt(diag(sandwich::sandwich(fit)))))
}
tight <- nls.control(tol = 1e-7, nDcentral = TRUE)
treated <- nls(rate ~ Vm * conc / (K + conc), subset(data, state == "treated"),
               list(Vm = 200, K = 0.05), tight)
both <- nls(rate ~ (Vm + d * (state == "treated")) * conc / (K + conc), data,
            list(Vm = 160, d = 40, K = 0.05), tight, weights = w)
jsonlite::write_json(list(data = as.list(data), treated = case(treated), both = case(both)),
                     "nls.json", digits = I(9), auto_unbox = TRUE)
