"""Routes that give a job's result as people read it: as files, and laid out for the page."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from hjprox import Progress, Result
from hjprox.display.charts import draw_figures, fit_figures
from hjprox.display.comparing import compare
from hjprox.display.parts import View
from hjprox.display.tables import summarise
from hjprox_client.files import FileError
from hjprox_client.files.results import encode_result
from hjprox_service.api.context import Service, TheCaller, TheService
from hjprox_service.api.openapi import refusals, returns
from hjprox_service.api.refusals import Refusal
from hjprox_service.store.tokens import Caller

router = APIRouter(prefix="/v1/jobs/{id}", tags=["results"], responses=refusals(401, 404, 409, 422))

Format = Literal["html", "xlsx", "csv", "outputs.csv", "npz"]
_MEDIA_TYPES: dict[Format, str] = {
    "html": "text/html",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "csv": "text/csv",
    "outputs.csv": "text/csv",
    "npz": "application/zip",
}
# About one for each pixel of a chart.
_HISTORY_POINTS = 600


def _result(service: Service, caller: Caller, job_id: str, *, with_history: bool = False) -> Result:
    results = service.store.results
    return results.result(caller, job_id, with_history=with_history, omit=["learned"]).parse()


def _charted(service: Service, caller: Caller, job_id: str) -> Result:
    """The result with as much of its history as a chart can show."""
    result = _result(service, caller, job_id)
    _, rows = service.store.results.thinned_history(caller, job_id, 0, _HISTORY_POINTS)
    return result.model_copy(update={"history": [*map(Progress.model_validate_json, rows)]})


def _file(service: Service, caller: Caller, job_id: str, format: Format) -> Response:
    job = service.store.jobs.get(caller, job_id)
    if format == "html":
        result = _charted(service, caller, job.id)
    else:
        result = _result(service, caller, job.id, with_history="csv" not in format)
    name = f"{job.id}.{format}"
    try:
        content = encode_result(result, name, job.name.strip() or job.id)
    except FileError as error:
        raise Refusal(409, str(error)) from None
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, media_type=_MEDIA_TYPES[format], headers=headers)


@router.get("/report", response_class=Response, responses=returns(*_MEDIA_TYPES.values()))
async def get_report(
    id: str,
    service: TheService,
    caller: TheCaller,
    format: Annotated[Format, Query(description="As the end of a saved result's name.")] = "html",
) -> Response:
    """The result, or the best so far, as a report, a workbook, a table or arrays."""
    return await service.validate(_file, service, caller, id, format)


def _view(service: Service, caller: Caller, job_id: str, beside: str | None) -> str:
    if beside is not None:
        view = compare(_charted(service, caller, job_id), _charted(service, caller, beside))
    else:
        result = _result(service, caller, job_id)
        view = View(tables=summarise(result), figures=fit_figures(result) + draw_figures(result))
    return view.model_dump_json()


@router.get("/view", include_in_schema=False)
async def get_view(
    id: str, service: TheService, caller: TheCaller, beside: str | None = None
) -> Response:
    """The page's tables and charts, for one job or for two. Its form is the page's own affair."""
    view = await service.validate(_view, service, caller, id, beside)
    return Response(view, media_type="application/json")
