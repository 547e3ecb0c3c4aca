# Writes plots.json. Run from this folder: Rscript plots.R
library(jsonlite)
read <- function(name) read.csv(file.path("../../jaxglm/datasets/data", paste0(name, ".csv")))
patents <- read("patents")
wool <- read("wool")

smooth <- function(x, y, iter) lowess(x, y, iter = iter, delta = 0)$y[!duplicated(sort(x))]
linear <- lm(cycles ~ length + amplitude + load, wool)
counts <- glm(patents ~ log_rd + rd_sales, poisson, patents, control = list(epsilon = 1e-14))

write_json(list(
  lowess = smooth(patents$log_rd, patents$patents, 3),
  lowess_plain = smooth(patents$log_rd, patents$patents, 0),
  wool_normal = sort(qqnorm(rstandard(linear), plot.it = FALSE)$x),
  wool_standardized = unname(sort(rstandard(linear))),
  wool_added = unname(cbind(
    resid(lm(load ~ length + amplitude, wool)), resid(lm(cycles ~ length + amplitude, wool))
  )),
  patents_partial = unname(residuals(counts, "partial")[, "log_rd"])
), "plots.json", digits = 10)
