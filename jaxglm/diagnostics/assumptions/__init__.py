"""Single tests and measures of a fit's assumptions. `jaxglm.diagnostics` exports them."""
