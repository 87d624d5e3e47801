"""A result as sheets of cells, for CSV files and workbooks."""

import re

# A spreadsheet would take text that starts so for a formula. A quote before it keeps it text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def guarded(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
