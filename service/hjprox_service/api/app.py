"""Puts the routes together. Each router but the health checks stands behind the token."""

from importlib.metadata import version
from typing import Any

from fastapi import Depends, FastAPI
from fastapi_offline import FastAPIOffline
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from hjprox_service.api import arrays, jobs, operations, prox, results
from hjprox_service.api.context import Service, authenticate
from hjprox_service.api.openapi import add_schemas, refusals
from hjprox_service.api.refusals import install_refusals
from hjprox_service.settings import Settings
from hjprox_service.store.folder import Store
from hjprox_service.store.tokens import hash_of
from hjprox_service.supervisor import Supervisor
from hjprox_service.web import mount_page

_DESCRIPTION = (
    "Minimises a sum of terms, each `weight * phi(operator @ x - target)`, some of which may be "
    "costly black boxes. Submit a job, follow its events, and read its result."
)
# Swagger UI starts from an inline script. Whatever it does, it can reach no other origin.
_DOCS_POLICY = "default-src 'self' 'unsafe-inline' data: blob:; frame-ancestors 'none'"


def _guarded(app: ASGIApp) -> ASGIApp:
    """Tells browsers and proxies that an answer is private, and only of the type that it says."""

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.setdefault("X-Content-Type-Options", "nosniff")
                if scope["path"].startswith("/v1/"):
                    headers.setdefault("Cache-Control", "no-store")
                elif scope["path"] == "/docs":
                    headers.setdefault("Content-Security-Policy", _DOCS_POLICY)
            await send(message)

        await app(scope, receive, send_guarded)

    return answer


def _complete_openapi(app: FastAPI) -> None:
    generate = app.openapi

    def openapi() -> dict[str, Any]:
        document = generate()
        if "Submission" not in document["components"]["schemas"]:
            add_schemas(document)
        return document

    app.openapi = openapi  # type: ignore[method-assign]


def create_app(settings: Settings, store: Store, supervisor: Supervisor, token: str) -> FastAPI:
    app = FastAPIOffline(
        title="hjprox",
        version=version("hjprox"),
        description=_DESCRIPTION,
        redoc_url=None,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = Service(settings, store, supervisor, hash_of(token))
    app.add_middleware(_guarded)
    install_refusals(app)
    app.include_router(operations.public)
    for router in (jobs.router, results.router, prox.router, arrays.router, operations.router):
        app.include_router(
            router, dependencies=[Depends(authenticate)], responses=refusals(401, 422)
        )
    _complete_openapi(app)
    mount_page(app)
    return app
