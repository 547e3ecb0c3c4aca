"""Generalized linear models, with their ridge, Firth and robust variants."""
