"""A result as HTML: in a notebook, and as one file that needs nothing else to be read."""

import re
from html import escape

from hjprox.base.reprs import in_html
from hjprox.display.charts import draw_figures, fit_figures, run_figures
from hjprox.display.parts import COLOURS, Figure, Table, number
from hjprox.display.svg import as_svg
from hjprox.display.tables import MOST_ROWS, names_of, summarise, verdict
from hjprox.display.text import run_facts
from hjprox.result import Result

# A notebook is saved with its outputs, so it gets only the first few charts.
_MOST_NOTEBOOK_FIGURES = 4
_MARKS = {"points": "\u25cf", "line": "\u2501", "band": "\u25a0"}
_STYLE = """
.hjprox{line-height:1.45;overflow-wrap:anywhere}
.hjprox h2{margin:1.3em 0 .3em;font-size:1.05em}
.hjprox p{margin:.35em 0}
.hjprox .scroll{overflow-x:auto}
.hjprox table{margin:0;border-collapse:collapse;table-layout:auto;font-variant-numeric:tabular-nums}
.hjprox th,.hjprox td{padding:.25em .55em;border-bottom:1px solid #8884;text-align:right;
white-space:nowrap}
.hjprox th{font-weight:600;white-space:normal;overflow-wrap:normal;vertical-align:bottom}
.hjprox .words{text-align:left;white-space:normal;overflow-wrap:break-word}
.hjprox tr.marked td{background:#f0b42933}
.hjprox .status{padding:.1em .6em;border-radius:1em;background:#f0b42944;font-weight:600}
.hjprox .status.good{background:#1e946833}
.hjprox .warning{padding:.3em .7em;border-left:3px solid #d99a12;background:#f0b42922}
.hjprox .figures{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(24em,100%),1fr));
gap:0 1.5em}
.hjprox figure{margin:0;max-width:40em;break-inside:avoid}
.hjprox .key{margin-right:1em;font-size:.85em;white-space:nowrap}
.hjprox pre{white-space:pre-wrap}
"""
_PAGE_STYLE = """
body{max-width:72em;margin:2em auto;padding:0 1em;font:15px system-ui,sans-serif;color:#1b2433}
h1{margin:0 0 .4em;font-size:1.5em}
@media print{body{margin:0;font-size:10px;print-color-adjust:exact}}
"""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def _tag(name: str, text: str, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(text)}</{name}>"


def _with_code(markup: str) -> str:
    """The solver's messages put names in backticks."""
    return re.sub(r"`([^`\n]+)`", r"<code>\1</code>", markup)


def _prose(text: str, kind: str) -> str:
    return _with_code(_tag("p", text, kind))


def _table(table: Table) -> str:
    def row(tag: str, cells: list[str], is_marked: bool = False) -> str:
        tags = (_tag(tag, cell, "words" * (n in table.words)) for n, cell in enumerate(cells))
        return ('<tr class="marked">' if is_marked else "<tr>") + "".join(tags) + "</tr>"

    head = f"<thead>{row('th', table.header)}</thead>" if table.header else ""
    body = "".join(row("td", cells, n in table.marked) for n, cells in enumerate(table.rows))
    grid = f'<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>' if body else ""
    notes = (_prose(note, "" if body else "warning") for note in table.notes)
    return _tag("h2", table.title) + grid + "".join(notes)


def _figure(figure: Figure) -> str:
    keys = (
        f'<span class="key"><span style="color:{COLOURS[each.colour % len(COLOURS)]}">'
        f"{_MARKS[each.style]}</span> {escape(each.label)}</span> "
        for each in figure.chart.series
        if each.label
    )
    return f"<figure>{_tag('h2', figure.title)}{''.join(keys)}{as_svg(figure)}</figure>"


def _figures(figures: list[Figure]) -> str:
    return f'<div class="figures">{"".join(map(_figure, figures))}</div>'


def _verdict(result: Result) -> str:
    status = _tag("span", result.status.value, "status good" if result.success else "status")
    first, _, rest = verdict(result.status, result.message).partition("\n")
    warnings = (_prose(warning, "warning") for warning in result.warnings)
    line = f"<p>{status} {_with_code(escape(first))}</p>"
    return line + (_tag("pre", rest) if rest else "") + "".join(warnings)


def _failure(result: Result) -> str:
    if not result.failures:
        return ""
    summary = _tag("summary", f"The first of {result.failed_evaluations:,} failed evaluations")
    return f"<details>{summary}{_tag('pre', result.failures[0].message)}</details>"


@in_html.register(Result)
def notebook_html(result: Result) -> str | None:
    """`None`, which leaves it to the plain text, if there is no table to show."""
    if not (tables := summarise(result)):
        return None
    facts = _tag("p", ", ".join(f"{label} {text}" for label, text in run_facts(result)))
    figures = _figures(fit_figures(result)[:_MOST_NOTEBOOK_FIGURES])
    body = _verdict(result) + facts + "".join(map(_table, tables)) + figures + _failure(result)
    # Without these classes a notebook would typeset a name such as $a$.
    return f'<style>{_STYLE}</style><div class="hjprox tex2jax_ignore mathjax_ignore">{body}</div>'


def report_html(result: Result, title: str = "") -> str:
    tables = summarise(result, result.x.size if result.estimates else MOST_ROWS)
    if not (result.estimates or result.uncertainty) and result.x.size <= MOST_ROWS:
        rows = [
            [name, number(x, 8)] for name, x in zip(names_of(result), result.x.flat, strict=True)
        ]
        tables.insert(0, Table(title="Unknowns", header=["name", "value"], rows=rows))
    facts = [[label, text] for label, text in run_facts(result)]
    run = Table(title="The run", rows=facts, words=[0, 1], notes=[result.plan.summary])
    title = title.strip() or "hjprox result"
    parts = [
        _tag("h1", title),
        _verdict(result),
        *map(_table, tables),
        _figures([*fit_figures(result), *run_figures(result)]),
        _figures(draw_figures(result)),
        _table(run),
        _failure(result),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_tag('title', title)}<style>{_PAGE_STYLE}{_STYLE}</style></head>\n"
        '<body class="hjprox">' + "\n".join(parts) + "</body></html>\n"
    )
