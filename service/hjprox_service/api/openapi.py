"""The parts of the OpenAPI document that FastAPI can't see, since routes read their own bodies."""

from http import HTTPStatus
from typing import Any

from pydantic.json_schema import models_json_schema

from hjprox import BlackBox, Options
from hjprox_client.models import ProblemDetails
from hjprox_service.api.refusals import MEDIA_TYPE
from hjprox_service.submission import DIGEST, Budget, ProxCall, Submission

Responses = dict[int | str, dict[str, Any]]

_REFERENCE = "#/components/schemas/{model}"
_BINARY = {"schema": {"type": "string", "format": "binary"}}
_EXAMPLES = {
    "sampled_l1": {
        "summary": "Soft thresholding, with the L1 term known only by its values: x = (2, 0)",
        "value": {
            "problem": {
                "shape": [2],
                "terms": [
                    {"kind": "least_squares", "target": [3, 0.5]},
                    {"kind": "l1", "weight": 1, "prox": "hj"},
                ],
            },
            "options": {"seed": 0},
        },
    },
    "mixture": {
        "summary": "The mixture of three columns that is nearest to a target",
        "value": {
            "name": "mixture",
            "problem": {
                "shape": [3],
                "terms": [
                    {
                        "kind": "least_squares",
                        "operator": [[1, 0, 2], [0, 1, 1], [3, 1, 0], [1, 1, 1]],
                        "target": [1.2, 0.6, 1.3, 1.0],
                    },
                    {"kind": "simplex"},
                ],
            },
        },
    },
    "black_box": {
        "summary": "A black box by name, within bounds. Needs a token with the `code` scope",
        "value": {
            "name": "norm within bounds",
            "problem": {
                "shape": [2],
                "terms": [
                    {"kind": "black_box", "function": "numpy.linalg:norm", "target": [3, -4]},
                    {"kind": "box", "lower": 0, "upper": [1, None]},
                ],
            },
            "options": {"seed": 0, "max_evaluations": 2000},
        },
    },
}


def _schema(model: type) -> dict[str, Any]:
    return {"schema": {"$ref": _REFERENCE.format(model=model.__name__)}}


def _body(content: dict[str, Any], *, required: bool = True) -> dict[str, Any]:
    return {"requestBody": {"required": required, "content": content}}


SUBMISSION_BODY = _body(
    {
        "application/json": _schema(Submission) | {"examples": _EXAMPLES},
        "application/yaml": _schema(Submission),
    }
)
BUDGET_BODY = _body(
    {"application/json": _schema(Budget) | {"example": {"max_evaluations": 50_000}}}, required=False
)
OPTIONS_BODY = _body(
    {"application/json": _schema(Options) | {"example": {"tolerance": 1e-9}}}, required=False
)
_CALL = {"f": "numpy.linalg:norm", "x": [3, -4], "t": 1, "delta": 0.01, "samples": 1000, "seed": 0}
PROX_BODY = _body(
    {
        "application/json": _schema(ProxCall) | {"example": _CALL},
        "application/yaml": _schema(ProxCall),
    }
)
FUNCTION_BODY = _body({"application/json": _schema(BlackBox)})
ARRAY_BODY = _body({"application/octet-stream": _BINARY})


def refusals(*statuses: int) -> Responses:
    content = {MEDIA_TYPE: _schema(ProblemDetails)}
    return {code: {"description": HTTPStatus(code).phrase, "content": content} for code in statuses}


def returns(*media_types: str) -> Responses:
    return {200: {"content": {media_type: {} for media_type in media_types}}}


def add_schemas(document: dict[str, Any]) -> None:
    models = (Submission, ProxCall, Budget, ProblemDetails)
    _, schemas = models_json_schema([(m, "validation") for m in models], ref_template=_REFERENCE)
    pointer = {"type": "object", "properties": {"sha256": {"type": "string", "pattern": DIGEST}}}
    function = schemas["$defs"]["ProxCall"]["properties"]["f"]
    function["anyOf"].append(pointer | {"required": ["sha256"], "additionalProperties": False})
    document["components"]["schemas"] |= schemas["$defs"]
