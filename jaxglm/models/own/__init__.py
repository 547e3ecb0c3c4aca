"""Models from a user's own log density."""
