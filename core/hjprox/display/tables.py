"""A result's figures: parameters, goodness of fit, correlations, cautions and minima."""

import math
import re

import numpy as np

from hjprox.base.arrays import Array
from hjprox.display.parts import UNKNOWN, Table, measured, number, percent, table
from hjprox.result import Comparison, Estimate, Result, Status, Uncertainty

# Past this many rows a table no longer fits a screen or two. Saved results have them all.
MOST_ROWS = 100
_MOST_CORRELATIONS = 5
# A weaker correlation explains under 1% of either's variance.
_LEAST_CORRELATION = 0.1
_MOST_MINIMA, _MOST_MINIMA_COLUMNS = 10, 6


def verdict(status: Status | None, message: str) -> str:
    """`message` for a place where the status is shown too, so without that word at its start."""
    rest = re.sub(rf"\A(still )?{status}[:.] ?", "", message, flags=re.IGNORECASE)
    is_word = rest != message and rest.partition(" ")[0].isalpha()
    return rest[:1].upper() + rest[1:] if is_word else rest


def names_of(result: Result, most: int | None = None) -> list[str]:
    """The unknowns' names, in the order of the flattened `x`."""
    if result.estimates:
        return [each.name for each in result.estimates[:most]]
    count = result.x.size if most is None else min(most, result.x.size)
    return [name_of(result, index) for index in range(count)]


def name_of(result: Result, index: int) -> str:
    if result.estimates:
        return result.estimates[index].name
    return f"x{[int(n) for n in np.unravel_index(index, result.x.shape or (1,))]}"


def errors_of(result: Result) -> Array:
    """The flattened standard errors, NaN where there is none."""
    if result.estimates:
        errors = np.array([math.nan if e.fixed else e.standard_error for e in result.estimates])
    elif result.uncertainty:
        errors = result.uncertainty.standard_errors.ravel()
    else:
        errors = np.full(result.x.size, np.nan)
    return np.where(np.isfinite(errors), errors, np.nan)


def remark(estimate: Estimate) -> str:
    if estimate.fixed:
        return "fixed"
    remarks = ["undetermined"] if estimate.undetermined else []
    if estimate.at_bound:
        remarks.insert(0, f"at {_nearer_bound(estimate)} bound")
    return ", ".join(remarks)


def _nearer_bound(estimate: Estimate) -> str:
    """`lower` or `upper`, or just `a` where a term or a domain holds it, away from both."""
    sides = {"lower": estimate.lower, "upper": estimate.upper}
    span = abs(estimate.value) if estimate.log else abs(estimate.value) + abs(estimate.start)
    gaps = {name: abs(estimate.value - at) for name, at in sides.items() if at is not None}
    nearer = min(gaps, key=lambda name: gaps[name], default=None)
    return nearer if nearer and gaps[nearer] <= 1e-3 * span else "a"


def summarise(result: Result, most_rows: int = MOST_ROWS) -> list[Table]:
    """Nothing for a result with neither named parameters, a simulator nor several starts."""
    found = [
        _parameters(result, most_rows),
        _goodness(result),
        _single_values(result, most_rows),
        _correlations(result),
        _cautions(result),
        _minima(result),
    ]
    return [each for each in found if each and (each.rows or each.notes)]


def _parameters(result: Result, most: int) -> Table | None:
    if not (result.estimates or result.uncertainty):
        return None
    named = result.estimates[:most]
    pairs = list(zip(result.x.ravel()[:most].tolist(), errors_of(result).tolist(), strict=False))
    columns = {
        "name": names_of(result, most),
        "value": [measured(value, error) for value, error in pairs],
        "standard error": [number(error, 2) for _, error in pairs],
        "relative": [percent(error / abs(value)) if value else UNKNOWN for value, error in pairs],
    }
    if result.uncertainty and result.uncertainty.intervals is not None:
        for name, row in zip(("5%", "95%"), result.uncertainty.intervals, strict=True):
            columns[name] = [measured(v, e) for v, (_, e) in zip(row.flat, pairs, strict=False)]
    for name in ("start", "lower", "upper"):
        columns[name] = [number(getattr(each, name)) for each in named]
    columns["note"] = [remark(each) for each in named]
    marked = [n for n, each in enumerate(named) if columns["note"][n] and not each.fixed]
    notes = _left_out(result.x.size, most) + _about_draws(result.uncertainty)
    if result.x.size > most and (
        hidden := [e.name for e in result.estimates[most:] if e.undetermined]
    ):
        notes.append(f"Undetermined among those: {', '.join(hidden)}.")
    return table("Parameters", columns, ("note",), marked=marked, notes=notes)


def _left_out(count: int, most: int) -> list[str]:
    return [f"And {count - most:,} more, which a saved result holds."] if count > most else []


def _about_draws(uncertainty: Uncertainty | None) -> list[str]:
    if uncertainty is None or uncertainty.draws is None:
        return []
    worth = uncertainty.effective_draws
    independent = f", worth {worth:,.0f} independent ones" if math.isfinite(worth) else ""
    return [f"The 5% and 95% points are those of {len(uncertainty.draws):,} draws{independent}."]


def title_of(comparison: Comparison, result: Result) -> str:
    is_shared = sum(each.output == comparison.output for each in result.comparisons) > 1
    return f"{comparison.output} (term {comparison.term})" if is_shared else comparison.output


def _root_mean_square(values: Array) -> float:
    return math.hypot(*values.tolist()) / math.sqrt(values.size) if values.size else math.nan


def _goodness_of(comparison: Comparison) -> dict[str, str]:
    known = ~np.isnan(comparison.measured)
    data, model = comparison.measured[known], comparison.simulated[known]
    with np.errstate(all="ignore"):
        data, model = (np.log(data), np.log(model)) if comparison.log else (data, model)
        misfit, spread = model - data, np.float64(_root_mean_square(data - data.mean()))
        explained = 1 - (_root_mean_square(misfit) / spread) ** 2
    size = percent if comparison.log else lambda value: number(value, 3)
    scaled = (
        math.nan if comparison.sigma is None else _root_mean_square(comparison.residuals[known])
    )
    return {
        "measurements": f"{known.sum():,}",
        "missing": "" if known.all() else f"{known.size - known.sum():,}",
        "RMS misfit": size(_root_mean_square(misfit)),
        "largest": size(float(np.abs(misfit).max())),
        "RMS in sigmas": number(scaled, 3),
        "R-squared": number(explained),
    }


def _goodness(result: Result) -> Table | None:
    if not result.comparisons:
        return None
    rows = [
        {"output": title_of(c, result), **_goodness_of(c)} for c in result.comparisons[:MOST_ROWS]
    ]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    notes = _left_out(len(result.comparisons), MOST_ROWS)
    if (fit := result.uncertainty) and math.isfinite(fit.reduced_chi_square):
        freedom = (
            f"{fit.degrees_of_freedom:,} degree{'s' * (fit.degrees_of_freedom != 1)} of freedom"
        )
        if any(each.sigma is not None for each in result.comparisons):
            notes.append(f"Reduced chi-square {fit.reduced_chi_square:.3g}, with {freedom}.")
        else:
            deviation = math.sqrt(fit.reduced_chi_square)
            notes.append(f"Residual standard deviation {deviation:.3g}, with {freedom}.")
    return table("Goodness of fit", columns, (), notes=notes)


def _single_values(result: Result, most: int) -> Table:
    """Outputs that are one number each, and so have no chart."""
    singles = [(name, value) for name, value in result.outputs.items() if value.size == 1]
    beside = {c.output: c.measured.item() for c in result.comparisons if c.measured.size == 1}
    columns = {
        "output": [name for name, _ in singles[:most]],
        "simulated": [number(value.item()) for _, value in singles[:most]],
        "measured": [number(beside.get(name)) for name, _ in singles[:most]],
    }
    return table("Single outputs", columns, (), notes=_left_out(len(singles), most))


def strongest_pairs(correlation: Array, most: int) -> list[tuple[int, int]]:
    strength = np.triu(np.nan_to_num(np.abs(correlation), posinf=0), 1)
    places = np.argsort(-strength, axis=None, kind="stable")[:most]
    pairs = [divmod(int(place), len(strength)) for place in places]
    return [pair for pair in pairs if strength[pair] >= _LEAST_CORRELATION]


def _correlations(result: Result) -> Table | None:
    if result.uncertainty is None:
        return None
    correlation = result.uncertainty.correlation
    pairs = strongest_pairs(correlation, _MOST_CORRELATIONS)
    columns = {
        "between": [name_of(result, first) for first, _ in pairs],
        "and": [name_of(result, second) for _, second in pairs],
        "correlation": [f"{correlation[pair]:+.3f}" for pair in pairs],
    }
    return table("Strongest correlations", columns, ("and",))


def _cautions(result: Result) -> Table | None:
    if result.uncertainty is None:
        return None
    notes = [f"Undetermined: {each}" for each in result.uncertainty.undetermined]
    return Table(title="Notes", notes=notes + result.uncertainty.notes)


def _minima(result: Result) -> Table | None:
    if not (minima := result.minima[:_MOST_MINIMA]):
        return None
    points = np.array([each.x.ravel() for each in minima])
    # With many unknowns, those are shown that differ most for their size.
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(np.ptp(points, axis=0) / np.abs(points).max(axis=0))
    shown = sorted(np.argsort(-spread, kind="stable")[:_MOST_MINIMA_COLUMNS].tolist())
    rows = [
        [str(rank), number(each.fun, 8), f"{each.starts:,}", *map(number, point[shown])]
        for rank, (each, point) in enumerate(zip(minima, points, strict=True), 1)
    ]
    header = ["rank", "objective", "starts", *(name_of(result, index) for index in shown)]
    notes = _left_out(len(result.minima), _MOST_MINIMA)
    if len(shown) < result.x.size:
        notes.append(f"These are the {len(shown)} unknowns that differ most.")
    return Table(title="Minima", header=header, rows=rows, notes=notes)
