"""Text that is not what it seems: numbers, dates and laboratory results."""

import re
from collections.abc import Callable

import numpy as np

from jaxglm.errors import InputError
from jaxglm.formula.columns import Column
from jaxglm.formula.messages import describe_values

RowNamer = Callable[[np.ndarray], str]

_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_CURRENCY = r"(?:[$€£¥₹]|US\$|R\$|EUR|USD|GBP|CHF)"
_DRESSED = (
    rf"(?:[<>]=?|[≤≥~≈'=])?\s*\"?\(?[-+−–]?\s*{_CURRENCY}?\s*[-+−–]?[.,]?\d[\d.,'’_\s]*"
    rf"(?:[eE][-+−]?\d+)?\s*(?:[%‰*]|{_CURRENCY})?[-)\"]?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d\d?\.?[- ]{_MONTH}[- ]\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})(?:[T ,].*)?|\d\d?:\d\d:\d\d",
    re.IGNORECASE,
)
_NUMBER = re.compile(_DRESSED)
_WITH_UNIT = re.compile(rf"{_DRESSED}\s*[^\W\d]*[°/]?[^\W\d]*")
_RANGE = re.compile(r"[\d.,]+\s*(?:[-–]|to)\s*[\d.,]+")
_LABORATORY = re.compile(rf"([<>]=?|[≤≥])?\s*({_PLAIN})")
_NO_VALUE = re.compile(r"[-–—.?*]+|n[./]?[ad]\.?|nan|null|none|missing|unknown|#.+", re.IGNORECASE)

# A few doses such as "5 mg" are the levels of a factor; more than this many are measurements.
_MOST_LEVELS_WITH_UNITS = 12
_SAMPLE = 2000


def check_not_numbers(column: Column, name_rows: RowNamer) -> None:
    """Raise if at least half of the distinct values of a text column are numbers or dates."""
    if column.kind != "text":
        return
    step = len(column.levels) // _SAMPLE + 1
    levels = (column.levels if step == 1 else column.levels[::step]).tolist()
    texts = [t for level in levels if (t := level.strip()) and not _NO_VALUE.fullmatch(t)]
    name = column.name
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if dates and 2 * len(dates) >= len(texts):
        raise InputError(
            f"{name} holds dates or times as text, such as {dates[0]!r}. Parse them with "
            f"pandas.to_datetime and make a number of them, such as the days since a start; or "
            f"write C({name}) for a factor with a level for each."
        )
    if any(map(_RANGE.fullmatch, texts)) and not any(t[0].isdigit() for t in _numbers(texts)):
        return  # bands such as "<18", "18-65", ">65"
    pattern = _WITH_UNIT if len(texts) > _MOST_LEVELS_WITH_UNITS else _NUMBER
    count = sum(pattern.fullmatch(text) is not None for text in texts)
    if count and 2 * count >= len(texts):
        raise InputError(_numbers_as_text(column, name_rows))


def _numbers(texts: list[str]) -> list[str]:
    return [text for text in texts if _NUMBER.fullmatch(text)]


def _numbers_as_text(column: Column, name_rows: RowNamer) -> str:
    name, levels = column.name, column.levels.tolist()
    plain = re.compile(_PLAIN).fullmatch
    odd = np.array([plain(level.strip()) is None for level in levels])
    rows = odd[column.values] & ~column.missing
    if not rows.any() and (blank := [level for level in levels if not level.strip()]):
        return (
            f"{name} holds numbers as text, because some cells hold only {blank[0]!r}. Read the "
            f"file with skipinitialspace=True; or write C({name}) for a factor."
        )
    if not rows.any() and odd.any():
        return (
            f"{name} holds numbers as text, because a row that is left out holds "
            f"{levels[odd.argmax()]!r}. Leave it out of the file too, with skiprows= for a line of "
            f"units; or write C({name}) for a factor."
        )
    if not rows.any():
        rows = ~column.missing
    code = column.values[rows.argmax()]
    text = levels[code].strip()
    if not odd[code]:
        advice = "Convert it with pandas.to_numeric"
    elif text[0] in "<>≤≥":
        advice = f"For a response with detection limits, use censored({name}) in censored_glm"
    elif text == name.strip("`"):
        advice = "The header is repeated there: drop such rows and use pandas.to_numeric"
    elif re.fullmatch(r"[-+]?[\d.,'’\s]+(?:[eE][-+]?\d+)?", text):
        advice = "Read the file with the right decimal= and thousands=, such as decimal=','"
    elif any(character.isdigit() for character in text) and not _NO_VALUE.fullmatch(text):
        advice = "Write plain numbers, with - for minus and no units, and use pandas.to_numeric"
    else:
        advice = f"If that means a missing value, read the file with na_values=[{levels[code]!r}]"
    return (
        f"{name} holds numbers as text, such as {levels[code]!r} in "
        f"{name_rows(rows & (column.values == code))}. {advice}; or write C({name}) for a factor."
    )


def read_laboratory(column: Column, name_rows: RowNamer) -> tuple[np.ndarray, np.ndarray]:
    """Split text such as "<0.5" into its number and its sign: "", "<", "<=", ">" or ">="."""
    codes, levels = column.factorize()
    matches = [_LABORATORY.fullmatch(str(level).strip().replace("−", "-")) for level in levels]
    if unread := [code for code, match in enumerate(matches) if match is None]:
        raise InputError(
            f"{column.name} holds {describe_values([levels[code] for code in unread])} in "
            f"{name_rows(np.isin(codes, unread))}, which censored() cannot read. Write numbers "
            "with a decimal point, limits as '<0.5' or '>100', and missing values as NaN."
        )
    read = [match for match in matches if match]
    signs = [{"≤": "<=", "≥": ">="}.get(match[1], match[1] or "") for match in read]
    return np.array([float(match[2]) for match in read])[codes], np.array(signs, "U2")[codes]
