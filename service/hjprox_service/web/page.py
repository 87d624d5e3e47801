"""Serving the page's files, under a policy that lets nothing else run or load."""

import os
from importlib.metadata import distribution
from pathlib import Path

from fastapi import FastAPI
from starlette.middleware.gzip import GZipMiddleware
from starlette.responses import FileResponse, Response
from starlette.staticfiles import StaticFiles
from starlette.types import Scope

from hjprox_service.web import reports

_STATIC = Path(__file__).with_name("static")
_PLOTLY = "plotly.min.js"
# The only inline styles that Plotly writes are the empty one, which it then fills through the CSS
# object model, and the one that keeps an image's pixels sharp. These are their hashes.
_EMPTY_STYLE = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_SHARP_PIXELS = "'sha256-AR/cKIZjWPcPmBUPDA6oti9XBiTbJvz0Cro2J1VzzS8='"
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    f"style-src 'self' {_EMPTY_STYLE}",
    f"style-src-attr 'unsafe-hashes' {_EMPTY_STYLE} {_SHARP_PIXELS}",
    # Plotly draws an image as a data URL.
    "img-src 'self' data:",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    # Checked again at each load, so that an upgrade never leaves old scripts with a new API.
    "Cache-Control": "no-cache",
}
# Plotly is 5 MB. The quickest level takes off two thirds, for a tenth of a second.
_GZIP_LEVEL = 1


class _PageFiles(StaticFiles):
    """Our own files, and plotly.js from the Python package that ships it."""

    def lookup_path(self, path: str) -> tuple[str, os.stat_result | None]:
        if path == _PLOTLY:
            script = Path(str(distribution("plotly").locate_file(f"plotly/package_data/{path}")))
            return str(script), script.stat()
        return super().lookup_path(path)

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(_HEADERS)
        return response


def mount_page(app: FastAPI) -> None:
    @app.get("/", include_in_schema=False)
    def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html", headers=_HEADERS)

    app.include_router(reports.router)
    app.mount("/static", GZipMiddleware(_PageFiles(directory=_STATIC), compresslevel=_GZIP_LEVEL))
