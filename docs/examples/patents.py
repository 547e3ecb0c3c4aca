"""Fit the patent counts of 70 firms, and find the firms that drive the fit."""

import jaxglm as jg

firms = jg.datasets.load("patents").set_index("company")
fit = jg.glm("patents ~ rd_sales * exp(log_rd / 5)", firms, family=jg.NegativeBinomial())
print(fit.summary())

# One exact refit without each firm, with alpha estimated anew in each.
flagged = jg.influence(fit).flagged().head(5)
print("\nThe most influential firms, and the gravest rule that each breaks:")
print(flagged.assign(rules=flagged["rules"].str.split(";").str[0]).round(3).to_string())

jg.report(fit, "patents.html")
print("\nWrote patents.html, with the check-up and the plots.")
