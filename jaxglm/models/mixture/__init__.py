"""Finite mixtures of GLMs."""
