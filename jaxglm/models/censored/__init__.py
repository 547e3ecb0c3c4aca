"""Censored regression."""
