# Rscript gls.R writes gls.json.
library(nlme)
set.seed(1)
lake <- data.frame(level = c(LakeHuron), year = 1875:1972)
panel <- data.frame(g = rep(1:12, each = 9), t = rep(1:9, 12), x = round(rnorm(108), 3),
                    w = sample(1:4, 108, TRUE), s = round(runif(108, 0, 9), 3))
panel$y <- round(panel$x + c(arima.sim(list(ar = c(0.5, 0.2)), 108)) + rnorm(12)[panel$g] / 2, 3)
panel <- panel[-sample(108, 25), ]
data <- list(lake = lake, gaps = lake[-c(2, 10:13, 40, 42, 44, 70), ], topo = MASS::topo,
             panel = panel)
trend <- level ~ I(year - 1920)
surface <- z ~ x + y + I(x^2) + I(y^2) + x:y
case <- function(name, formula, correlation, method, weights = NULL) {
  fit <- gls(formula, data[[name]], correlation, weights, method = method,
             control = glsControl(tolerance = 1e-10, msTol = 1e-12))
  list(data = name, formula = deparse(formula), method = tolower(method), coef = unname(coef(fit)),
       se = unname(sqrt(diag(vcov(fit)))), p = unname(summary(fit)$tTable[, 4]), sigma = fit$sigma,
       loglik = c(logLik(fit)), aic = AIC(fit),
       parameters = unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE)),
       residuals = head(unname(c(resid(fit, "normalized"))), 12))
}
fits <- list(
  ar1 = case("lake", trend, corAR1(), "REML"),
  ar2 = case("lake", trend, corARMA(p = 2), "ML"),
  ar1_gaps = case("gaps", trend, corAR1(0.5, ~year), "ML"),
  ar3_gaps = case("gaps", trend, corARMA(form = ~year, p = 3), "REML"),
  ar2_groups = case("panel", y ~ x, corARMA(form = ~ t | g, p = 2), "REML", varFixed(~ I(1 / w))),
  continuous = case("panel", y ~ x, corExp(form = ~ s | g), "ML"),
  exchangeable = case("panel", y ~ x, corCompSymm(form = ~ 1 | g), "REML"),
  exponential = case("topo", surface, corExp(form = ~ x + y), "ML"),
  gaussian = case("topo", surface, corGaus(c(1, 0.1), ~ x + y, nugget = TRUE), "REML"),
  spherical = case("topo", surface, corSpher(3, ~ x + y), "ML")
)
jsonlite::write_json(list(data = lapply(data, as.list), fits = fits), "gls.json", digits = 9,
                     auto_unbox = TRUE)
