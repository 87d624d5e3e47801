"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

EVALUATION_FORMATS = (".csv", ".npz")

File = Annotated[Path, Argument(metavar="FILE", help="A job file, in YAML, TOML or JSON.")]
JobId = Annotated[str, Argument(metavar="JOB", help="A job's id, or the start of it.")]
Json = Annotated[bool, Option("--json", help="Print the answer as JSON.")]
Url = Annotated[
    str | None,
    Option(metavar="URL", help="The service. Default: HJPROX_URL, or the one running here."),
]
Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        metavar="FILE",
        help="Save the result as .html, .xlsx, .csv, .npz or .json.",
    ),
]
KeepRuns = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        file_okay=False,
        help="Save here the folders of a program's best run, and of its first failed ones.",
    ),
]
DataDir = Annotated[
    Path | None,
    Option(metavar="DIR", help="Where jobs and tokens are kept. Default: ~/.local/share/hjprox."),
]
Objectives = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        exists=True,
        file_okay=False,
        help="A folder of Python modules whose functions jobs may name as module:function.",
    ),
]
Seed = Annotated[int | None, Option(metavar="N", help="Fix every bit of the run.")]
Tolerance = Annotated[
    float | None, Option(metavar="X", help="The relative error that counts as converged.")
]
MaxEvaluations = Annotated[int | None, Option(metavar="N", help="The most evaluations in all.")]
MaxIterations = Annotated[int | None, Option(metavar="N", help="The most iterations in all.")]
MaxSeconds = Annotated[float | None, Option(metavar="X", help="The most seconds in all.")]


def given(**flags: Any) -> dict[str, Any]:
    """The flags that the user set, which override files and the environment."""
    return {name: value for name, value in flags.items() if value is not None}
