"""Finite mixtures of GLMs: the likelihood, EM, Monte Carlo EM and the search from many starts."""
