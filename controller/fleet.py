"""Programs many switches at once, and touches only the entries that carry our mark."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

from eldm.common.errors import EldmError, InputError, counted, some
from eldm.common.rpc import Tls
from eldm.controller.client import DEADLINE_S, Client, table_entries
from eldm.controller.difference import Difference, compare
from eldm.controller.entries import PROBES, Entry, Table
from eldm.controller.pipeline import Pipeline, load_pipeline
from eldm.controller.schema import TableSchema, Unsuitable
from eldm.topologies.model import Switch

Wanted = Mapping[str, Sequence[Entry]]
Differences = dict[str, Difference]

_THREADS = 16


class Controller:
    """A switch with no pipeline gets ours. Another pipeline stays, unless `replace_pipeline`."""

    def __init__(
        self,
        switches: Sequence[Switch],
        pipeline: Pipeline | None = None,
        tls: Tls | None = None,
        *,
        replace_pipeline: bool = False,
    ) -> None:
        if unaddressed := [switch.name for switch in switches if not switch.address]:
            raise InputError(
                f"the network file gives no P4Runtime address for {some(unaddressed)}; "
                "to try a topology without switches, use `eldm emulate`"
            )
        self._pipeline = pipeline or load_pipeline()
        self._to_replace = {switch.name for switch in switches if replace_pipeline}
        self._pool = ThreadPoolExecutor(_THREADS)
        self.clients = {switch.name: Client(switch, tls) for switch in switches}
        self.p4info: dict[str, Any] = {}
        """What each switch was last seen to run."""
        self._last_read: dict[tuple[str, Table], tuple[list[bytes], Any, list[Entry]]] = {}
        self.writes = 0
        """Updates sent so far."""

    def __enter__(self) -> "Controller":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect. The entries stay."""
        for client in self.clients.values():
            client.close()
        self._pool.shutdown(cancel_futures=True)

    def reconnect(self) -> None:
        """Start arbitration wherever no session is under way, and do not wait for the answers."""
        closed = [client for client in self.clients.values() if client.role == "closed"]
        # Never on the main thread: Ctrl-C inside gRPC can leave a channel that will not close.
        list(self._pool.map(Client.open, closed))

    def connect(self, timeout_s: float = DEADLINE_S) -> dict[str, str]:
        """Ask to be primary everywhere. Returns the reasons where that failed."""
        self.reconnect()
        deadline = time.monotonic() + timeout_s
        for client in self.clients.values():
            client.wait(max(0, deadline - time.monotonic()))
        return {name: problem for name, c in self.clients.items() if (problem := c.problem)}

    def ping(self, switches: Iterable[str]) -> None:
        """In the background, end the session of any of these switches that does not answer."""
        for name in switches:
            self._pool.submit(self.clients[name].get_pipeline, with_p4info=False)

    def survey(
        self,
        wanted: Wanted,
        table: Table = PROBES,
        switches: Iterable[str] | None = None,
        *,
        counters: bool = False,
    ) -> Differences:
        """Read the switches, and say what would have to change. Writes nothing."""

        def read(name: str) -> Difference:
            running = self._running_schema(name, table)
            schema = running or TableSchema(self._pipeline.p4info, table)
            for entry in wanted.get(name, ()):
                schema.check(entry)
            installed = self._installed(name, table, running, counters) if running else []
            difference = compare(wanted.get(name, ()), installed, schema.size)
            return replace(difference, needs_pipeline=running is None)

        return self._each(self.clients if switches is None else switches, read)

    def load_pipelines(self, before: Differences) -> Differences:
        """Install our pipeline where the survey calls for it."""

        def load(name: str) -> Difference:
            self._require_primary(name).set_pipeline(self._pipeline)
            self._runs_ours(name)
            return replace(before[name], needs_pipeline=False)

        empty = [name for name, found in before.items() if found.needs_pipeline and not found.error]
        return before | self._each(empty, load, before)

    def apply(self, wanted: Wanted, before: Differences, table: Table = PROBES) -> Differences:
        """Make a survey's changes, and read back. Every switch gets its turn to add first."""
        state = self.load_pipelines(before)

        def add(name: str) -> Difference:
            found = state[name]
            if found.peak > found.capacity:  # no room for old and new side by side
                found = remove(name)
            self._write(name, table, {"INSERT": found.missing, "MODIFY": found.wrong})
            return found

        def remove(name: str) -> Difference:
            self._write(name, table, {"DELETE": state[name].stale})
            return replace(state[name], stale=())

        changing = [name for name, found in state.items() if found.updates and not found.error]
        state |= self._each(changing, add, state)
        state |= self._each([name for name in changing if not state[name].error], remove, state)
        for name, found in self.survey(wanted, table, changing).items():
            unmoved = "it accepted the writes, but reads back otherwise" if found.updates else None
            state[name] = replace(found, error=state[name].error or found.error or unmoved)
        return state

    def install(self, wanted: Wanted, table: Table = PROBES) -> Differences:
        """Connect, survey and apply. Writes nothing unless every switch can take its entries."""
        raise_problems(self.connect())
        before = self.survey(wanted, table)
        raise_problems(problems(before))
        raise_problems(problems(self.apply(wanted, before, table)))
        return before

    def _installed(
        self, name: str, table: Table, schema: TableSchema, counters: bool
    ) -> list[Entry]:
        """Parsing is nearly all the cost of a check, so an unchanged table is not parsed."""
        client, p4info = self.clients[name], self.p4info[name]
        replies = client.read_unparsed(schema.id, counters=counters and schema.has_counters)
        last = self._last_read.get((name, table))
        if last is None or last[:2] != (replies, p4info):
            last = replies, p4info, [schema.decode(entry) for entry in table_entries(replies)]
            self._last_read[name, table] = last
        return last[2]

    def _runs_ours(self, name: str) -> None:
        self.p4info[name] = self._pipeline.p4info
        self._to_replace.discard(name)  # the permission does not extend to a later program

    def _running_schema(self, name: str, table: Table) -> TableSchema | None:
        """None if the switch is to get our pipeline."""
        client = self.clients[name]
        config = client.get_pipeline(with_p4info=False)
        if config is not None and config.cookie.cookie == self._pipeline.cookie:
            self._runs_ours(name)
        elif (
            config is None
            or name in self._to_replace
            or not (config := client.get_pipeline(with_p4info=True))
        ):
            self.p4info.pop(name, None)
            return None
        else:
            self.p4info[name] = config.p4info
        try:
            return TableSchema(self.p4info[name], table)
        except Unsuitable as error:
            del self.p4info[name]
            raise Unsuitable(
                f"{error}; add ELDM's steering to it, or pass --replace-pipeline, "
                "which erases all of the switch's tables"
            ) from None

    def _require_primary(self, name: str) -> Client:
        if problem := self.clients[name].problem:
            raise EldmError(problem)
        return self.clients[name]

    def _write(self, name: str, table: Table, batches: Mapping[str, Sequence[Entry]]) -> None:
        updates = [(kind, entry) for kind, entries in batches.items() for entry in entries]
        if not updates:
            return
        schema = TableSchema(self.p4info[name], table)

        def fill(kind: str, entry: Entry, update: Any) -> None:
            update.type = getattr(update, kind)
            schema.encode(entry, update.entity.table_entry, key_only=kind == "DELETE")

        errors = self._require_primary(name).write([partial(fill, *update) for update in updates])
        self.writes += len(updates)
        if errors:
            kind, entry = updates[min(errors)]
            raise EldmError(
                f"{counted(len(errors), 'update')} failed, first the {kind} for "
                f"{f'flow {entry.flow}' if entry.flow else entry.key}: {errors[min(errors)]}"
            )

    def _each(
        self,
        names: Iterable[str],
        step: Callable[[str], Difference],
        fallback: Differences | None = None,
    ) -> Differences:
        """Run a step on the switches concurrently. One switch's failure stops no other."""

        def guarded(name: str) -> Difference:
            try:
                return step(name)
            except EldmError as error:
                return replace(fallback[name] if fallback else Difference(), error=str(error))

        names = list(names)
        return dict(zip(names, self._pool.map(guarded, names)))


def problems(differences: Differences) -> dict[str, str]:
    """What stands in the way on each switch."""
    found = {}
    for name, difference in differences.items():
        if difference.error:
            found[name] = difference.error
        elif difference.blocked:
            flows = some([str(entry.flow) for entry in difference.blocked])
            found[name] = (
                f"entries that are not ELDM's hold the keys of {flows}; "
                "delete them, or choose other --helpers or --tos"
            )
    return found


def raise_problems(by_switch: Mapping[str, str]) -> None:
    """Fail with the first switch's problem, if there is any."""
    for name, problem in by_switch.items():
        others = counted(len(by_switch) - 1, "other switch")
        rest = f" (and {others} failed)" if len(by_switch) > 1 else ""
        raise EldmError(f"switch {name}: {problem}{rest}")
