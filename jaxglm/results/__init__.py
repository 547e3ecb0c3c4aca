"""A fitted model, and the functions that every fit has."""
