"""The table of commands."""

import sys
from typing import Annotated

import typer

from hjprox_service.cli import check, jobs, operate, solve
from hjprox_service.cli.exits import EXIT_CODES, plain_errors

app = typer.Typer(
    help="Minimise a costly black box plus known structure.",
    epilog=EXIT_CODES,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    operate.serve,
    check.check,
    solve.solve,
    jobs.submit,
    jobs.jobs,
    jobs.watch,
    jobs.result,
    jobs.evaluations,
    jobs.cancel,
    jobs.resume,
    jobs.delete,
    operate.backup,
):
    app.command()(command)
app.add_typer(operate.token, name="token")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"hjprox {version('hjprox')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    with plain_errors(as_json="--json" in sys.argv):
        app(prog_name="hjprox")
