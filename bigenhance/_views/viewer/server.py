"""The routes of the viewer, and whom they answer."""

import asyncio
import json
import logging
import secrets
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.resources import files
from math import prod
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError
from tornado import httpserver, netutil, web

from bigenhance._config.text import MAX_BYTES
from bigenhance._engine.runner import DaemonThreads
from bigenhance._errors import InputError, printable
from bigenhance._numerics.windows import Window
from bigenhance._storage.faults import as_user_error
from bigenhance._views.viewer import iiif
from bigenhance._views.viewer.document import Draft
from bigenhance._views.viewer.images import QUICK_PIXELS, thumbnail
from bigenhance._views.viewer.session import Session, View, failure_text
from bigenhance._views.viewer.tuning import Tuning

HOST = "127.0.0.1"
MOST_REQUESTS = 64  # under way at once
_PAINTERS = 2  # threads
_PLAYED_SIDE, _PLAYED_PIXELS = 960, 2**26  # of a frame as it is played, and at most as stored
_EXACT_FIRST = 0.12  # seconds after a change, for which the exact result may still come first
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_Value = TypeVar("_Value")
_log = logging.getLogger("bigenhance")


@dataclass
class Server:
    session: Session
    socket: socket.socket
    token: str = field(default_factory=lambda: secrets.token_urlsafe(24))
    # Other users can read a browser's arguments, so it is given a ticket that works only once.
    ticket: str | None = None
    requests: set[web.RequestHandler] = field(default_factory=set)
    painters: DaemonThreads = field(default_factory=lambda: DaemonThreads(_PAINTERS, 0))
    editor: DaemonThreads = field(default_factory=lambda: DaemonThreads(1, 0))

    @classmethod
    def listening(cls, session: Session, port: int) -> "Server":
        try:
            [bound] = netutil.bind_sockets(port, HOST)
        except OSError as error:
            raise InputError(
                f"port {port} cannot be used: {error.strerror}. Choose another, or leave --port out"
            ) from None
        server = cls(session, bound)
        server.painters.submit(session.prepare_stand_in)  # while a browser starts
        threading.Thread(target=lambda: asyncio.run(server._serve()), daemon=True).start()
        return server

    @property
    def origin(self) -> str:
        return f"http://{HOST}:{self.socket.getsockname()[1]}"

    @property
    def address(self) -> str:
        return f"{self.origin}/{self.token}/"

    def address_for_one_use(self) -> str:
        self.ticket = secrets.token_urlsafe(24)
        return f"{self.origin}/{self.ticket}"

    async def _serve(self) -> None:
        side, part = "(before|after)", "([^/]+)"
        routes = {
            r"([a-z]+\.[a-z]+|)": _Page,
            "(opening|status)": _Facts,
            "(pipeline|place|file)": _Changes,
            f"samples/{part}": _Samples,
            f"colour/([0-9]{{1,3}})/{part}": _Colour,
            "thumbnails/([0-9]{1,9})/([0-9]{1,9})": _Thumbnail,
            f"frames/{side}/([0-9]{{1,9}})": _Frame,
            rf"iiif/{side}(/info\.json|/?)": _Information,
            f"iiif/{side}/{part}/{part}/{part}/{part}": _Picture,
        }
        application = web.Application(
            [(f"/[^/]+/{path}", handler) for path, handler in routes.items()],
            default_handler_class=_Handler,
            log_function=lambda _: None,  # a log would show the token
            server=self,
        )
        for name in ("tornado.general", "tornado.application"):
            logging.getLogger(name).addFilter(lambda record: self.token not in record.getMessage())
        limits = {"max_body_size": MAX_BYTES, "max_header_size": 2**15, "body_timeout": 30}
        served = httpserver.HTTPServer(application, idle_connection_timeout=120, **limits)
        served.add_socket(self.socket)
        await asyncio.Event().wait()


class _Refused(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class _Handler(web.RequestHandler):
    is_closed = False

    @property
    def server(self) -> Server:
        return self.settings["server"]

    @property
    def session(self) -> Session:
        return self.server.session

    def set_default_headers(self) -> None:
        self.clear_header("Server")
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        return None

    def prepare(self) -> None:
        request, server = self.request, self.server
        # Any port, since a tunnel may end at another.
        if request.host_name not in (HOST, "localhost") or "Host" not in request.headers:
            raise _Refused(403, f"the viewer answers only to the names {HOST} and localhost")
        own = f"http://{request.host}"
        is_visit = request.headers.get("Sec-Fetch-Mode") == "navigate" and request.method == "GET"
        site = "none" if is_visit else request.headers.get("Sec-Fetch-Site", "none")
        if request.headers.get("Origin", own) != own or site not in ("none", "same-origin"):
            raise _Refused(403, "the viewer answers only its own page")
        first, slash, _ = request.path[1:].partition("/")
        is_ticket = not slash and _is_secret(first, server.ticket)
        if not (is_ticket or _is_secret(first, server.token)):
            raise _Refused(403, "this is not the viewer's address; use the one that it printed")
        if not slash:
            server.ticket = None if is_ticket else server.ticket
            return self.redirect(f"/{server.token}/", status=303)
        if len(server.requests) >= MOST_REQUESTS:
            raise _Refused(503, f"the viewer already has {MOST_REQUESTS} requests to answer")
        server.requests.add(self)

    async def get(self, *_: str) -> None:
        raise _Refused(404, "there is no such page")

    def on_finish(self) -> None:
        self.server.requests.discard(self)

    def on_connection_close(self) -> None:
        self.is_closed = True

    def log_exception(self, kind: Any, error: Any, trace: Any) -> None:
        pass  # the page is told, and a log would show the token

    def write_error(self, status_code: int, **given: Any) -> None:
        error = as_user_error(given["exc_info"][1])
        if isinstance(error, web.HTTPError):
            message = str(error)
        elif isinstance(error, _Refused):
            status_code, message = error.status, str(error)
        else:
            status_code, message = (
                400 if isinstance(error, InputError) else 500,
                failure_text(error),
            )
        self.set_status(status_code)
        self.send(printable(message).encode(), "text/plain; charset=utf-8")

    def send(self, body: bytes, kind: str) -> None:
        self.set_header("Content-Type", kind)
        self.finish(body)

    def send_json(self, value: Any) -> None:
        self.send(json.dumps(value).encode(), "application/json")

    def tuning(self) -> Tuning:
        if not isinstance(self.session, Tuning):
            raise _Refused(405, "a finished output cannot be changed")
        return self.session

    def view(self) -> View:
        """The current view, unless the request is for an earlier one."""
        view = self.session.view
        if self.get_query_argument("version", str(view.version)) != str(view.version):
            raise _Refused(409, "the view has changed")
        if self.is_closed:
            raise _Refused(400, "the request was dropped")
        if view.opened is None:
            raise InputError(view.error)
        return view

    async def exact(self, pixels: int) -> View:
        """The current view, once a window of so many pixels can be drawn exactly."""
        while (view := self.view()).exact_pixels < pixels:
            if view.error:
                raise InputError(view.error)
            await asyncio.sleep(0.02)
        return view

    async def painted(self, paint: Callable[[], _Value]) -> _Value:
        def if_still_wanted() -> _Value:
            self.view()
            with self.session.drawing():
                return paint()

        return await asyncio.wrap_future(self.server.painters.submit(if_still_wanted))


def _is_secret(given: str, secret: str | None) -> bool:
    return secret is not None and secrets.compare_digest(given.encode(), secret.encode())


def _whole(view: View) -> tuple[int, int]:
    assert view.opened
    return view.opened.image


class _Page(_Handler):
    async def get(self, *names: str) -> None:
        name = names[0] or "index.html"
        file, kind = files(__package__) / "page" / name, _TYPES.get(name.partition(".")[2])
        if not (kind and file.is_file()):
            await super().get()
        self.send(file.read_bytes(), f"{kind}; charset=utf-8")


class _Facts(_Handler):
    async def get(self, *names: str) -> None:
        facts = self.session.opening if names[0] == "opening" else self.session.status
        self.send_json(await asyncio.wrap_future(self.server.editor.submit(facts)))


class _Changes(_Handler):
    async def get(self, *names: str) -> None:
        if names[0] != "file":
            await super().get()
        text = await asyncio.wrap_future(self.server.editor.submit(self.tuning().document.text))
        self.send(text.encode(), "text/plain; charset=utf-8")

    async def put(self, name: str) -> None:
        if self.request.headers.get("Content-Type") != "application/json":
            raise _Refused(415, "a change must be sent as application/json")
        self.send_json(await asyncio.wrap_future(self.server.editor.submit(self._changed, name)))

    def _changed(self, name: str) -> dict[str, Any]:
        if name == "place":
            self.session.show(*self._body(tuple[int, int]))
            return self.session.status()
        tuning, draft = self.tuning(), self._body(Draft)
        if draft != tuning.document.draft:
            tuning.change(draft)
        if name == "pipeline":
            return tuning.status()
        tuning.document.save()
        _log.info("saved %s", tuning.document.path)
        return tuning.document.described()

    def _body(self, kind: type[_Value]) -> _Value:
        try:
            return TypeAdapter(kind).validate_json(self.request.body, strict=True)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"])) or "the request"
            raise InputError(f"{place}: {fault['msg']}") from None


class _Samples(_Handler):
    async def get(self, *region: str) -> None:
        view = self.view()
        assert view.opened
        layer, (y, x, *_) = view.opened.layer, iiif.window_of(_whole(view), *region)

        def samples() -> dict[str, Any]:
            after = view.after and view.after.samples(y, x)
            return {"before": layer(view.frame).samples(y, x), "after": after}

        self.send_json(await self.painted(samples))


class _Colour(_Handler):
    async def get(self, *given: str) -> None:
        window = iiif.window_of(_whole(self.view()), given[1])
        measure = partial(self.tuning().colour_before, int(given[0]), window)
        self.send_json(await self.painted(measure))


class _Thumbnail(_Handler):
    async def get(self, *place: str) -> None:
        if picture := self.session.thumbnail(*map(int, place)):
            return self.send(picture, iiif.TYPES["jpg"])
        await super().get()


class _Frame(_Handler):
    """Any frame of the current shot, reduced for playing."""

    async def get(self, *given: str) -> None:
        side, frame = given[0], int(given[1])
        view = await self.exact(0 if side == "before" else 1)
        assert view.opened
        if frame not in view.shot or prod(view.opened.image) > _PLAYED_PIXELS:
            raise InputError(
                "only this shot's frames can be played, if they have under 64 megapixels"
            )
        layer_at = view.opened.layer if side == "before" else view.after_at

        def paint() -> bytes:
            assert layer_at
            return iiif.encoded(thumbnail(layer_at(frame), _PLAYED_SIDE), "jpg", "4:2:0")

        self.send(await self.painted(paint), iiif.TYPES["jpg"])


class _Information(_Handler):
    async def get(self, *given: str) -> None:
        address = f"http://{self.request.host}/{self.server.token}/iiif/{given[0]}"
        if not given[1].endswith("json"):
            return self.redirect(f"{address}/info.json", status=303)
        self.send_json(iiif.information(address, _whole(self.view())))


class _Picture(_Handler):
    """A IIIF image. The result is exact, unless ``?quick`` allows the stand-in in its place."""

    async def get(self, *given: str) -> None:
        view, (side, *request) = self.view(), given
        asked = iiif.Asked.of(_whole(view), *request)
        window, shape, pixels = asked.window, asked.shape, prod(asked.window.shape)
        is_exact = side == "before" or "quick" not in self.request.query_arguments
        is_exact = is_exact or await self._is_soon_exact(view, window)
        if side == "after" and is_exact:
            view = await self.exact(pixels)

        def paint() -> bytes:
            if side == "before":
                return asked.encoded(view.before(window, shape))
            if is_exact and view.after:
                return asked.encoded(view.after.picture(window, shape))
            assert view.stand_in
            return asked.encoded(view.stand_in().picture(view.before(window, shape), window))

        body = await self.painted(paint)
        self.set_header("Bigenhance-Exact", json.dumps(is_exact))
        self.send(body, iiif.TYPES[asked.suffix])

    async def _is_soon_exact(self, view: View, window: Window) -> bool:
        if view.stand_in is None or view.is_complete:
            return True
        if prod(window.shape) > QUICK_PIXELS // 4 and prod(_whole(view)) > QUICK_PIXELS:
            return False
        while not (view.after or view.error) and time.monotonic() < view.born + _EXACT_FIRST:
            await asyncio.sleep(0.005)
        return view.after is not None
