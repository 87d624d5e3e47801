"""Numbers as C and Fortran print them."""

import re

_WIDEST_NUMBER = 26
# Fortran writes D or Q for E, and drops the letter from an exponent of three digits.
NUMBER = re.compile(
    r"(?P<digits>[+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq](?P<power>[+-]?\d+)|(?P<bare>[+-]\d{3}))?"
    r"|[+-]?(?:nan|infinity|inf)",
    re.IGNORECASE | re.ASCII,
)


def read_number(word: str) -> float | None:
    match = NUMBER.fullmatch(word)
    if not match:
        return None
    if not match["digits"]:
        return float(word)
    return float(f"{match['digits']}e{match['power'] or match['bare'] or 0}")


def is_overflow(word: str) -> bool:
    """Fortran prints stars for a number too wide for its format. A banner has more of them."""
    return set(word) == {"*"} and len(word) <= _WIDEST_NUMBER
