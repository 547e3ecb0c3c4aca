"""GLMs with a random intercept."""
