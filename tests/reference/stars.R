# The star cluster CYG OB1 (Rousseeuw and Leroy, 1987), and its line without the four giants.
# Run from the repository's root.
data <- setNames(robustbase::starsCYG, c("temperature", "light"))
giants <- which(data$temperature < 3.6)
jsonlite::write_json(
  list(data = data, giants = giants - 1, without = unname(coef(lm(light ~ temperature, data[-giants, ])))),
  "tests/reference/stars.json", digits = 12, dataframe = "columns"
)
