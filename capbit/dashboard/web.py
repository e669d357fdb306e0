"""The routes, and the guard in front of them.

The page polls, so the server keeps nothing for a browser, and a slow one only asks less often.
"""

import asyncio
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder
from pydantic import Field, TypeAdapter, ValidationError
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from capbit.dashboard.access import Access
from capbit.dashboard.follower import Follower
from capbit.dashboard.history import SPANS_S
from capbit.dashboard.metrics import SiteCollector
from capbit.dashboard.view import Wish, view_of
from capbit_common import wire
from capbit_common.limits import MAX_LIMITS, MAX_RESOURCES
from capbit_common.loop import now
from capbit_common.operator_messages import Command

_STATIC = Path(__file__).with_name("static")
_MOST_BODY_BYTES = 4096
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "style-src 'self' 'unsafe-inline'"  # Plotly adds <style> elements of its own
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}

_Amounts = dict[str, Annotated[float, Field(allow_inf_nan=False)] | str]
_read_amounts: wire.Decoder[_Amounts] = wire.Decoder(
    Annotated[_Amounts, Field(min_length=1, max_length=MAX_RESOURCES + MAX_LIMITS)],
    _MOST_BODY_BYTES,
)
_WISH = TypeAdapter(Wish)


def make_app(follower: Follower, access: Access) -> Starlette:
    routes = _Routes(follower, access)
    plotly = find_spec("plotly")  # found without importing it, which would cost time and memory
    charts = Path(plotly.origin if plotly and plotly.origin else "").with_name("package_data")
    private = [
        Route("/view", routes.view),
        Route("/plotly.min.js", StaticFiles(directory=charts, follow_symlink=True)),
        Mount("", StaticFiles(directory=_STATIC, follow_symlink=True)),
    ]
    return Starlette(
        routes=[
            Route("/", routes.page),
            Route("/api/state", routes.state),
            Route("/api/capacity", routes.capacity, methods=["POST"]),
            Route("/healthz", routes.health),
            Route("/metrics", routes.metrics),
            Mount("/page", routes=private),
        ],
        middleware=[Middleware(_Guard, access), Middleware(GZipMiddleware, compresslevel=3)],
    )


def _error(code: int, text: str) -> Response:
    headers = {"WWW-Authenticate": "Bearer"} if code == 401 else None
    return JSONResponse({"error": text}, code, headers)


@dataclass
class _Guard:
    app: ASGIApp
    access: Access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await (self._refusal(Headers(scope=scope)) or self.app)(scope, receive, send_with_headers)

    def _refusal(self, headers: Headers) -> Response | None:
        host, origin = headers.get("host"), headers.get("origin")
        if host is not None and not self.access.knows_host(host):  # browsers always send one
            return _error(
                403,
                "the dashboard does not answer to this name; use its IP address, or start it "
                "with this address as --public-url",
            )
        if origin is not None and not self.access.knows_origin(origin, host or ""):
            return _error(
                403, "requests from other sites are refused; behind a proxy, set --public-url"
            )
        return None


class _Routes:
    """All on the server's one thread, so that many requests take no more memory than one."""

    def __init__(self, follower: Follower, access: Access) -> None:
        self._follower = follower
        self._access = access
        self._registry = CollectorRegistry()
        self._registry.register(SiteCollector(follower))

    async def page(self, _request: Request) -> Response:
        return FileResponse(_STATIC / "index.html")

    async def view(self, request: Request) -> Response:
        try:
            wish = _WISH.validate_python(dict(request.query_params))
        except ValidationError:
            wish = None
        if wish is None or wish.span_s not in SPANS_S:
            return _error(400, "this is not a view that the page asks for; reload the page")
        view = view_of(self._follower, wish, now())
        return JSONResponse(view | {"changeable": self._access.token is not None})

    async def state(self, _request: Request) -> Response:
        outage, seen = self._follower.outage, self._follower.seen
        if outage is not None or seen is None:
            return _error(503, outage.cause if outage else "no status yet")
        return Response(seen.snapshot.state_json, media_type="application/json")

    async def health(self, _request: Request) -> Response:
        outage = self._follower.outage
        return _error(503, outage.cause) if outage else JSONResponse({"ok": True})

    async def metrics(self, request: Request) -> Response:
        encode, content_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(self._registry), headers={"Content-Type": content_type})

    async def capacity(self, request: Request) -> Response:
        if self._access.token is None:
            return _error(
                403, "this dashboard is read-only; start it with CAPBIT_TOKEN or --token-file"
            )
        if not self._access.accepts(request.headers.get("authorization", "")):
            return _error(401, "the operator token is missing or wrong")
        try:
            amounts = _read_amounts(await _body(request))
        except (wire.BadMessage, ClientDisconnect):
            return _error(400, 'send a JSON object of capacities, like {"storage": "100 GB"}')
        if outage := self._follower.outage:
            return _error(503, outage.cause)
        outcome = await asyncio.wrap_future(self._follower.send(Command(capacity=amounts)))
        if outcome is None:
            return _error(
                504,
                "the control unit did not confirm the change; check that it is running, and that "
                "the broker lets the dashboard's login change this site",
            )
        if outcome.error:
            return _error(400, outcome.error)
        return JSONResponse({"ok": True, "warning": outcome.warning})


async def _body(request: Request) -> bytes:
    body = b""
    async for chunk in request.stream():
        body += chunk
        if len(body) > _MOST_BODY_BYTES:
            break
    return body
