"""The HTTP routes that answer from the history. Their parameters are the commands' flags."""

import re
import threading
from collections.abc import Callable
from http import HTTPStatus
from typing import Any
from urllib.parse import parse_qsl

from eldm.common.errors import EldmError, InputError
from eldm.common.values import as_integer, as_mapping, required
from eldm.history.database import Unreadable
from eldm.history.queries import History
from eldm.history.record import Document, NotRecorded
from eldm.outputs.store import SnapshotStore

_AT_ONCE, _WAIT_S = 2, 10.0
"""Only this many queries run at once, so that they cannot starve the measuring. Others wait."""
_MAX_PARAMETERS = 200
_UNESCAPED_OFFSET = re.compile(r"(\d:\d\d(?:\.\d+)?) (?=\d\d:?\d\d$)")
"""Matches up to a time zone's plus sign, which a query turns into a space unless it is escaped."""
_turns = threading.Semaphore(_AT_ONCE)


def _history(store: SnapshotStore) -> History:
    if store.history is None:
        raise EldmError("the service is starting")
    return store.history


def _incidents(store: SnapshotStore, given: dict[str, Any]) -> Document:
    """Answer from the database. With no filter, add what the service could not record yet."""
    source, target, only_open = (
        given.pop("from", None),
        given.pop("to", None),
        given.pop("open", "0"),
    )
    if only_open not in ("0", "1", "false", "true"):
        raise InputError("open must be 1 or 0")
    is_open, live = only_open in ("1", "true"), store.snapshot.incidents
    limit = as_integer(given.pop("limit", 1000), "limit", 1, 10_000)
    if source or target or given or live is None:
        return _history(store).incidents(source, target, only_open=is_open, limit=limit, **given)
    try:
        found = _history(store).incidents(only_open=is_open, limit=limit)
    except EldmError as error:
        found = {"incidents": [], "more": not is_open, "problem": str(error)}
    ended = (x for x in found["incidents"] if x["end"] is not None)
    known = {x["id"]: x for x in (*ended, *(incident.to_dict() for incident in live))}.values()
    wanted = [x for x in known if x["end"] is None or not is_open]
    wanted.sort(key=lambda x: (x["end"] is None, x["end"] or x["start"]), reverse=True)
    return found | {"incidents": wanted[:limit], "more": found["more"] or len(wanted) > limit}


def _link(store: SnapshotStore, given: dict[str, Any]) -> Document:
    source, target = required(given, "from"), given.pop("to", None)
    if "port" in given:
        source += f":{as_integer(given.pop('port'), 'port', 0, 2**32)}"
        given = {"since": "5m"} | given if "until" not in given else given
    del given["from"]
    return _history(store).link(source, target, **given)


def _path(store: SnapshotStore, given: dict[str, Any]) -> Document:
    source, target = required(given, "from"), required(given, "to")
    del given["from"], given["to"]
    return _history(store).path(source, target, **given)


QUESTIONS: dict[
    str, tuple[Callable[[SnapshotStore, dict[str, Any]], Document], tuple[str, ...]]
] = {
    "/api/v1/incidents": (_incidents, ("from", "to", "since", "until", "open", "limit")),
    "/api/v1/history": (_link, ("from", "to", "port", "since", "until", "step")),
    "/api/v1/path": (
        _path,
        ("from", "to", "via", "at", "since", "until", "max_round_trip_ms", "max_loss", "min_share"),
    ),
    "/api/v1/maintenance": (lambda store, _: _history(store).maintenance(), ()),
}
"""Each route's function, and the names of its parameters."""


def answer(store: SnapshotStore, route: str, query: str) -> tuple[HTTPStatus, Document]:
    """Answer a request for one of the `QUESTIONS`. An error is a document with just `error`."""
    ask, names = QUESTIONS[route]
    if query.count("&") >= _MAX_PARAMETERS:
        return HTTPStatus.BAD_REQUEST, {"error": f"more than {_MAX_PARAMETERS} parameters"}
    pairs = parse_qsl(query, keep_blank_values=True)
    if blank := [name for name, value in pairs if not value and name in names]:
        return HTTPStatus.BAD_REQUEST, {"error": f"{blank[0]} has no value"}
    given: dict[str, Any] = dict(pairs)
    for name in given.keys() & {"at", "since", "until"}:
        given[name] = _UNESCAPED_OFFSET.sub(r"\1+", given[name])
    if given.get("step", "").isdecimal():
        given["step"] += "s"
    if "via" in given:
        given["via"] = [value for name, value in pairs if name == "via"]
    if not _turns.acquire(timeout=_WAIT_S):
        return HTTPStatus.SERVICE_UNAVAILABLE, {"error": "too many queries at once"}
    try:
        return HTTPStatus.OK, ask(store, as_mapping(given, "the query", names))
    except NotRecorded as error:
        return HTTPStatus.NOT_FOUND, {"error": str(error)}
    except EldmError as error:
        is_callers = isinstance(error, InputError) and not isinstance(error, Unreadable)
        status = HTTPStatus.BAD_REQUEST if is_callers else HTTPStatus.SERVICE_UNAVAILABLE
        return status, {"error": str(error)}
    finally:
        _turns.release()
