"""The limits on the size of a design."""

from jaxglm._checks import check_memory
from jaxglm.errors import InputError

MOST_COLUMNS = 20_000
# At its peak a fit holds this many copies of the information, its factor and its inverse.
_SQUARE_MATRICES = 10


def check_size(n: int, p: int, design_bytes: float, advice: str, fitted: bool = True) -> None:
    """Refuse a design that cannot be built or, if it is to be `fitted`, solved."""
    if p > MOST_COLUMNS:
        raise InputError(
            f"The design would have at least {p:,} columns, and its information matrix would take "
            f"{8 * p**2 // 10**9:,} GB. The limit is {MOST_COLUMNS:,} columns. {advice}"
        )
    size = design_bytes + fitted * _SQUARE_MATRICES * 8 * p**2
    what = "A fit" if fitted else "The design"
    check_memory(f"{what} of {n:,} rows and {p:,} columns", size, advice)
