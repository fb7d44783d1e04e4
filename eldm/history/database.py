"""Opens the history database, and converts its rows. docs/formats.md describes the tables."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from eldm.common.errors import EldmError, InputError
from eldm.incidents.model import Component, Incident, Kind, Maintenance
from eldm.topologies.model import Link
from eldm.topologies.readers import native

VERSION = 1
SUFFIX = ".history.sqlite"
TABLES = {1: "seconds", 60: "minutes", 3600: "hours"}
"""The table of each step, in seconds. Each is rolled up from the one before it."""
KEYS_PER_SECOND = 1 << 16
"""A row's key is its Unix time multiplied by this, plus the number of its block of links."""

_APPLICATION_ID = int.from_bytes(b"ELDM", "big")
_BUSY_S = 2.0
_SCHEMA = f"""
    CREATE TABLE properties (name TEXT PRIMARY KEY, value);
    CREATE TABLE links (id INTEGER PRIMARY KEY, is_current INTEGER NOT NULL, fields TEXT NOT NULL);
    CREATE TABLE incidents (id TEXT PRIMARY KEY, start REAL NOT NULL, end REAL, fields TEXT);
    CREATE INDEX incidents_by_end ON incidents (end, start);
    CREATE TABLE maintenance (start REAL, end REAL, switch TEXT, link TEXT, reason TEXT);
    CREATE TABLE seconds (key INTEGER PRIMARY KEY, block BLOB);
    CREATE TABLE minutes (key INTEGER PRIMARY KEY, block BLOB);
    CREATE TABLE hours (key INTEGER PRIMARY KEY, block BLOB);
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {VERSION};
"""
_BAD_ROW = (ValueError, TypeError, KeyError, AttributeError, InputError)


class Unreadable(InputError):
    """The database is missing or damaged, or is not one that this release can read."""


def history_path(state: Path) -> Path:
    """Return the path of the history database that lies beside a state file."""
    return state.with_name(state.name.removesuffix(".json").removesuffix(".state") + SUFFIX)


def is_database(path: Path) -> bool:
    """Say whether a path is a history database, by its name or by SQLite's header."""
    with suppress(OSError):
        if path.is_file() and path.suffix != ".sqlite":
            with path.open("rb") as file:
                return file.read(16) == b"SQLite format 3\0"
    return path.suffix == ".sqlite"


def connect(path: Path, mode: str) -> sqlite3.Connection:
    """Open the database to read ("ro"), to write ("rw"), or to write and create if needed ("rwc").

    Raises:
        Unreadable: The file is another program's database, or a later release's.
        sqlite3.Error: SQLite cannot use the file.
    """
    uri = f"{path.resolve().as_uri()}?mode={mode}"
    try:
        return _connect(uri, path, mode)
    except sqlite3.OperationalError as error:
        # A reader that cannot create the write-ahead log needs none, since no writer has one.
        if mode != "ro" or "locked" in str(error) or Path(f"{path.resolve()}-wal").exists():
            raise
        return _connect(f"{uri}&immutable=1", path, mode)


def _connect(uri: str, path: Path, mode: str) -> sqlite3.Connection:
    database = sqlite3.connect(
        uri, _BUSY_S, isolation_level=None, check_same_thread=False, uri=True
    )
    try:
        is_empty = not scalar(database, "SELECT count(*) FROM sqlite_master")
        if is_empty and mode == "rwc":
            database.executescript(
                "PRAGMA page_size = 8192; PRAGMA auto_vacuum = INCREMENTAL; "
                f"BEGIN IMMEDIATE; {_SCHEMA} COMMIT;"
            )
        if scalar(database, "PRAGMA application_id") != _APPLICATION_ID:
            raise Unreadable(f"{path} {'is empty' if is_empty else 'is no history of ELDM'}")
        if (version := scalar(database, "PRAGMA user_version")) > VERSION:
            raise Unreadable(
                f"{path} has version {version}, from a later ELDM; this one reads up to {VERSION}"
            )
        if mode == "rwc":
            # With a write-ahead log, readers and the writer never wait for each other, and no
            # crash corrupts the file. A commit then needs no fsync to survive `kill -9`.
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
            database.execute("PRAGMA secure_delete = OFF").fetchall()
    except BaseException:
        database.close()
        raise
    return database


@contextmanager
def transaction(database: sqlite3.Connection, *, writes: bool) -> Iterator[None]:
    """Run a `with` block as one transaction, which is rolled back if the block raises."""
    database.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
    try:
        yield
        database.execute("COMMIT")
    except BaseException:
        with suppress(sqlite3.Error):
            database.rollback()
        raise


@contextmanager
def opened(path: Path, *, writes: bool = False) -> Iterator[sqlite3.Connection]:
    """Open an existing database for one transaction, and turn SQLite's errors into ELDM's."""
    try:
        if not path.is_file():
            raise Unreadable(f"there is no history at {path}; `eldm monitor` records it there")
        database = connect(path, "rw" if writes else "ro")
        try:
            with transaction(database, writes=writes):
                yield database
        finally:
            database.close()
    except (sqlite3.OperationalError, OSError) as error:
        cause = getattr(error, "strerror", error)
        raise EldmError(f"{path}: cannot {'write' if writes else 'read'} it: {cause}") from None
    except sqlite3.DatabaseError as error:
        raise Unreadable(f"{path} is damaged, or is no history of ELDM: {error}") from None


def scalar(database: sqlite3.Connection, query: str, *values: object) -> Any:
    """Return the first value of a query's first row, or None if it has no row."""
    rows = database.execute(query, values).fetchall()
    return rows[0][0] if rows else None


def read_properties(database: sqlite3.Connection) -> dict[str, Any]:
    """Return the network's name and traffic class, and the limits of what is recorded."""
    return dict(database.execute("SELECT name, value FROM properties").fetchall())


def write_properties(database: sqlite3.Connection, **properties: object) -> None:
    """Set some of the properties."""
    database.executemany("REPLACE INTO properties VALUES (?, ?)", properties.items())


def link_text(link: Link) -> str:
    """Convert a link to the JSON text that is stored."""
    return json.dumps(native.link_fields(link))


def read_links(database: sqlite3.Connection) -> tuple[list[Link], list[bool]]:
    """Return every link that was ever recorded, by its id, and whether the network still has it."""
    rows = database.execute("SELECT is_current, fields FROM links ORDER BY id").fetchall()
    try:
        return [native.read_link(json.loads(text)) for _, text in rows], [x == 1 for x, _ in rows]
    except _BAD_ROW:
        raise sqlite3.DatabaseError("its table of links cannot be read") from None


def incident_row(incident: Incident) -> tuple[object, ...]:
    """Convert an incident to its row."""
    fields = {key: value for key, value in vars(incident).items() if value is not None}
    fields |= {key: list(map(native.link_fields, fields[key])) for key in ("links", "cut_off")}
    return incident.id, incident.start, incident.end, json.dumps(fields)


def read_incidents(database: sqlite3.Connection, where: str, *values: object) -> Iterator[Incident]:
    """Yield the incidents that an SQL condition selects. A damaged row is left out."""
    for (text,) in database.execute(f"SELECT fields FROM incidents WHERE {where}", values):
        with suppress(*_BAD_ROW):
            fields = json.loads(text)
            fields |= {x: tuple(map(native.read_link, fields[x])) for x in ("links", "cut_off")}
            fields |= {"kind": Kind(fields["kind"]), "kinds": tuple(map(Kind, fields["kinds"]))}
            if "component" in fields:
                fields["component"] = Component(fields["component"])
            incident = Incident(**fields)
            yield incident


def read_maintenance(database: sqlite3.Connection, now: float) -> dict[int, Maintenance]:
    """Return the maintenance windows that have not ended, by their rows' ids."""
    query = "SELECT rowid, * FROM maintenance WHERE end > ? ORDER BY start"
    found = {}
    for row, start, end, switch, link, reason in database.execute(query, (now,)).fetchall():
        with suppress(*_BAD_ROW):
            own = link and native.read_link(json.loads(link))
            found[row] = Maintenance(float(start), float(end), switch, own, reason)
    return found
