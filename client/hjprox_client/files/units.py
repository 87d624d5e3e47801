"""Units of measurement, known only so far as to tell them from names and data."""

import re

from hjprox_client.files.numerals import is_missing
from hjprox_client.files.rows import Row, is_name, is_value

BRACKETED = re.compile(r"\(.*\)|\[.*\]|\{.*\}")
_BASES = (
    "s secs? seconds? mins? minutes? h hrs? hours? d days? a yr years? m met(?:er|re)s? g t l V "
    "volts? amps? W Wh J N Pa bar K °?C °?F deg[CFK]? degrees? ° rad Hz \u03a9 ohms? mol psi[ag]? "
    "ft in lb gal gpm cfs mgd lps rpm ppm ppb dBm? eV Bq % ‰ a\\.u\\. counts? mH2O mHg atm Torr NTU"
)
_FACTOR = rf"(?:[fpnu\u00b5\u03bcmcdhkGT]?(?:{'|'.join(_BASES.split())}))(?:\^?-?\d|[⁻¹²³]+)?"
_UNIT = re.compile(rf"(?:1?/)?{_FACTOR}(?:[/*·. ]\(?{_FACTOR}\)?){{0,4}}", re.IGNORECASE)


def is_unit(cell: str) -> bool:
    # Nanoamperes, and not "not available".
    spelt = cell == "nA" or (_UNIT.fullmatch(cell) and not is_missing(cell))
    return bool(spelt or BRACKETED.fullmatch(cell))


def without_unit(name: str) -> str:
    """`Flow` for `Flow (L/s)`."""
    return re.sub(r"(?<=\S)\s*(\(.*\)|\[.*\])$", "", name)


def names_units(row: Row, data: Row) -> bool:
    """Whether `row` has no value, and a known unit above one of the values in `data`."""
    above_values = (cell for index, cell in enumerate(row.cells) if is_value(data.cell(index)))
    return _has_no_value(row) and any(map(is_unit, above_values))


def describes_columns(row: Row, data: Row) -> bool:
    """Whether `row`, below a header, goes on with it. A row of `ERR` does not."""
    words = {index: cell for index, cell in enumerate(row.cells) if is_name(cell)}
    is_varied = len(set(words.values())) > 1 and all(is_value(data.cell(i)) for i in words)
    is_dashes = data.width > 1 and set(row.cells) <= {"", "-"}
    return is_dashes or names_units(row, data) or (is_varied and _has_no_value(row))


def _has_no_value(row: Row) -> bool:
    # A ratio's unit is 1.
    values = (cell for index, cell in enumerate(row.cells) if cell != "1" or index == 0)
    return not any(map(is_value, values))
