"""Exact refits without a row, or without a set of rows, in three gears.

1. `expansion` solves the score equations from their Taylor series, at a cost linear in n.
2. `iteration` iterates on all rows with the full fit's Hessian, less the deleted row.
3. The full solver runs with the row's frequency at 0. This is the definition.

Each gear bounds its error, and hands on the rows that miss the tolerance.
"""
