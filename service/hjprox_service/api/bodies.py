"""Reading a request's body within the limits, and only once its token has passed."""

import codecs
import json
from collections import Counter
from collections.abc import AsyncIterator
from typing import Any

import numpy as np
from fastapi import Request

from hjprox_client.files.decoding import decode
from hjprox_client.files.documents import parse_document
from hjprox_client.files.errors import FileError
from hjprox_service.api.context import Service
from hjprox_service.api.refusals import Refusal, refuse_field
from hjprox_service.settings import Settings

YAML_TYPES = ("application/yaml", "application/x-yaml", "text/yaml")
# PyYAML reads about this much in a second.
_LARGEST_YAML = 256 * 1024
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))
_DEPTH_STEPS = np.zeros(256, np.int8)
_DEPTH_STEPS[list(b"[{")], _DEPTH_STEPS[list(b"]}")] = 1, -1


async def chunks_within(request: Request, settings: Settings, limit: str) -> AsyncIterator[bytes]:
    most = getattr(settings, limit)
    too_large = Refusal(413, f"the body's size in bytes is past {settings.limit(limit)}")
    if int(request.headers.get("Content-Length", 0)) > most:
        raise too_large
    received = 0
    async for chunk in request.stream():
        received += len(chunk)
        if received > most:
            raise too_large
        yield chunk


async def read_body(request: Request, settings: Settings) -> bytes:
    return b"".join([chunk async for chunk in chunks_within(request, settings, "max_body_bytes")])


async def read_document(request: Request, service: Service) -> bytes:
    """The body as JSON, whether that or YAML was sent."""
    body = await read_body(request, service.settings)
    return (
        await service.validate(_yaml_as_json, body, service.settings) if _is_yaml(request) else body
    )


def _is_yaml(request: Request) -> bool:
    # Anything else is read as JSON, since curl calls what it sends a form unless told otherwise.
    return request.headers.get("Content-Type", "").partition(";")[0].strip().lower() in YAML_TYPES


def _yaml_as_json(body: bytes, settings: Settings) -> bytes:
    if len(body) > _LARGEST_YAML:
        raise Refusal(413, f"YAML is taken up to {_LARGEST_YAML:,} bytes; send JSON instead")
    text = bytearray()
    try:
        # Piece by piece, since aliases can repeat one long string without end.
        for piece in json.JSONEncoder().iterencode(parse_document(decode(body), is_json=False)):
            text += piece.encode()
            if len(text) > settings.max_body_bytes:
                raise Refusal(413, f"the YAML unfolds past {settings.limit('max_body_bytes')}")
    except (FileError, TypeError, ValueError, RecursionError) as error:
        raise Refusal(400, f"the body isn't YAML that JSON could hold: {error}") from None
    return bytes(text)


def _check_structure(body: bytes, settings: Settings) -> None:
    """Count values and depth with no parser, which would take 30 times the body in memory."""
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    marks = marks[~(quotes | np.logical_xor.accumulate(quotes))]
    steps = _DEPTH_STEPS.take(marks[: 2 * settings.max_json_values + 1])
    if len(marks) > len(steps) or np.count_nonzero(steps >= 0) > settings.max_json_values:
        limit = settings.limit("max_json_values")
        raise Refusal(413, f"the body's values are past {limit}; PUT large arrays to /v1/arrays")
    if steps.cumsum(dtype=np.int32).max(initial=0) > settings.max_json_depth:
        raise Refusal(422, f"the body's nesting is past {settings.limit('max_json_depth')}")


class _Repeats(dict[str, Any]):
    """A JSON object that has some name twice."""

    name: str


def _noting_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) == len(pairs):
        return members
    repeats = _Repeats(members)
    repeats.name = Counter(name for name, _ in pairs).most_common(1)[0][0]
    return repeats


def parse_json(body: bytes, settings: Settings) -> Any:
    _check_structure(body, settings)
    try:
        # As UTF-8 alone: in any other encoding the count above would be wrong.
        text = body.removeprefix(codecs.BOM_UTF8).decode()
        document = json.loads(text, object_pairs_hook=_noting_repeats)
    except ValueError as error:
        raise Refusal(400, f"the body isn't JSON in UTF-8: {error}") from None
    match document:
        # Elsewhere the last of two values stands. Here an unknown would be lost with no word.
        case {"problem": {"parameters": _Repeats(name=name)}}:
            raise refuse_field(["problem", "parameters", name], "this parameter is given twice")
    return document
