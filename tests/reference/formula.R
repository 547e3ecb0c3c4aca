# Model matrices for tests/formula/test_designs.py. Run from the repository's root.
library(splines)
set.seed(1)
make <- function(n) data.frame(
  y = rpois(n, 3), x = round(runif(n, 1, 3), 2), z = round(rnorm(n), 2),
  a = rep_len(c("c", "a", "b"), n), b = rep_len(c("u", "v"), n), k = rep_len(c(10L, 2L, 2L, 7L), n)
)
data <- make(12)
new <- transform(data[c(5, 2), ], x = c(1.7, 2.2), z = c(-0.1, 0.4))
# jaxglm's spelling = R's, where they differ.
formulas <- c(
  "y ~ a * b", "y ~ 0 + a:b", "y ~ a / x", "y ~ x * z + a - 1", "y ~ (a + b + x)^2",
  "y ~ factor(k) + sqrt(x) + log1p(x) + log(x, 2)", "y ~ I(2 * x^2) + I(-z^2) + I((x + 1)^-1)",
  "y ~ poly(x, 3) + scale(z)", "y ~ poly(k, 2, raw = TRUE)", "y ~ bs(x, df = 5)",
  "y ~ bs(x, knots = c(1.5, 2), degree = 2)", "y ~ . - k", "y ~ I((x > 2) + (z > 0))",
  "y ~ relevel(factor(a), ref = 'b')", "y ~ ifelse(z > 0, x, 0) + pmax(z, 0)",
  "y ~ C(a, Sum) * x" = "y ~ C(factor(a), sum) * x",
  "y ~ C(a, Helmert)" = "y ~ C(factor(a), helmert)", "y ~ C(k, Poly)" = "y ~ ordered(k)"
)
names(formulas) <- ifelse(names(formulas) == "", formulas, names(formulas))
cases <- lapply(formulas, function(formula) {
  fit <- lm(as.formula(formula), data)
  X <- model.matrix(fit)
  right <- delete.response(terms(fit))
  frame <- model.frame(right, rbind(new, data))
  list(X = unname(X), assign = attr(X, "assign"),
       new = unname(model.matrix(right, frame)[1:2, ]))
})
jsonlite::write_json(list(data = as.list(data), new = as.list(new), cases = cases),
                     "tests/reference/formula.json", digits = 13)
