"""A GLM on data that do not fit in memory."""
