"""Ways to estimate a `Model`. They run on the host, and drive the solver."""
