"""Reconciles the tables of many switches with the wanted entries, touching only ELDM's own."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from eldm.common.errors import EldmError, InputError, counted, some
from eldm.common.rpc import Tls
from eldm.controller.access import Access
from eldm.controller.client import DEADLINE_S, NO_ANSWER, Client, SwitchError, table_entries
from eldm.controller.diff import Difference, compare
from eldm.controller.loading import OVERRIDE, Loading, Owner, refusals
from eldm.controller.p4info import TableSchema, Unsuitable, has_table
from eldm.controller.pipeline import Pipeline, is_shipped, load_pipeline
from eldm.planner.options import p4_steerings
from eldm.planner.steering.tos import PROBES
from eldm.planner.tables import Entry, Table
from eldm.topologies.model import Switch

Wanted = Mapping[str, Sequence[Entry]]
Differences = dict[str, Difference]

_THREADS = 16


@dataclass(frozen=True)
class SwitchOptions:
    """How to connect to the switches, and what may be done to them."""

    pipeline: Pipeline = field(default_factory=load_pipeline)
    """The program to load on a switch that has none."""
    tls: Tls | None = None
    access: Access = field(default_factory=Access)
    loading: Loading = field(default_factory=Loading)
    table: Table = PROBES
    """The table that the steering method writes."""


class Controller(AbstractContextManager["Controller"]):
    """Reads and writes the tables of a network's switches, concurrently.

    A switch with no P4 program gets the pipeline of the options, as far as `loading` allows. A
    switch that runs another program keeps it.
    """

    def __init__(self, switches: Sequence[Switch], options: SwitchOptions | None = None) -> None:
        options = options or SwitchOptions()
        self.table = options.table
        """The table that the methods work on, unless they are given another."""
        self.access, self._loading, self._tls = options.access, options.loading, options.tls
        self._to_replace = {switch.name for switch in switches if self._loading.replace}
        self._pool = ThreadPoolExecutor(_THREADS)
        self.clients: dict[str, Client] = {}
        self.p4info: dict[str, Any] = {}
        """The P4Info of each switch whose program has the table."""
        self.owners: dict[str, Owner] = {}
        """Whose program each switch last ran. `restore_owners` adds what earlier runs saw."""
        self._schemas: dict[tuple[str, Table], TableSchema] = {}
        self._refused: dict[str, tuple[int, str]] = {}
        self._last_read: dict[tuple[str, Table], tuple[list[bytes], Any, list[Entry]]] = {}
        self.writes = 0
        """The number of table updates sent so far."""
        self._past_borrows = 0
        self.relist(switches, options.pipeline, options.tls)

    def __exit__(self, *_: object) -> None:
        self.close()

    def relist(self, switches: Sequence[Switch], pipeline: Pipeline, tls: Tls | None) -> None:
        """Control these switches from now on, keeping the connections that can be kept."""
        if unaddressed := [switch.name for switch in switches if not switch.address]:
            raise InputError(
                f"the network file gives no P4Runtime address for {some(unaddressed)}; "
                "to try a topology without switches, use `eldm emulate`"
            )
        old, clients = self.clients, {}
        for switch in switches:
            client = old.get(switch.name)
            if client is None or tls != self._tls or _server(client.switch) != _server(switch):
                client = Client(switch, tls, self.access)
            clients[switch.name] = client
        self.clients, self._pipeline, self._tls = clients, pipeline, tls
        self._refused.clear()
        for name, client in old.items():
            if clients.get(name) is not client:
                self._past_borrows += client.arbitrator.borrows
                client.close()

    def stored_owners(self) -> dict[str, str]:
        """Return whose program each switch last ran, as `restore_owners` takes it."""
        return {name: owner.value for name, owner in self.owners.copy().items()}

    def restore_owners(self, owners: Mapping[str, str]) -> None:
        """Restore the record of whose program each switch ran, as an earlier run stored it."""
        self.owners = {name: Owner(owner) for name, owner in owners.items()} | self.owners

    def close(self) -> None:
        """Disconnect from all switches. Their table entries stay."""
        for client in self.clients.values():
            client.close()
        self._pool.shutdown(cancel_futures=True)

    @property
    def borrows(self) -> int:
        """How often ELDM has taken the primary role from another controller."""
        return self._past_borrows + sum(x.arbitrator.borrows for x in self.clients.values())

    def connect(self, timeout_s: float = DEADLINE_S) -> dict[str, str]:
        """Connect to every switch, and return the reason for each that has not answered in time."""
        for client in self.clients.values():
            client.open()
        deadline = time.monotonic() + timeout_s
        for client in self.clients.values():
            client.wait(max(0, deadline - time.monotonic()))
        return {name: problem for name, c in self.clients.items() if (problem := c.problem)}

    def read_diff(
        self,
        wanted: Wanted,
        table: Table | None = None,
        switches: Iterable[str] | None = None,
        *,
        counters: bool = False,
    ) -> Differences:
        """Read the switches, and return how each differs from the wanted entries. Nothing is
        written.
        """
        table = table or self.table

        def read(name: str) -> Difference:
            running = self._running_schema(name, table)
            schema = running or TableSchema(self._pipeline.p4info, table)
            entries = [schema.adapt(entry) for entry in wanted.get(name, ())]
            for entry in entries:
                schema.check(entry)
            parts = running.parts if running else ()
            installed = [x for part in parts for x in self._installed(name, part, counters)]
            size = sum(part.size for part in schema.parts)
            difference = compare(entries, installed, size)
            return replace(difference, needs_pipeline=running is None, conflict=table.conflict)

        return self._each(self.clients if switches is None else switches, read)

    def adapted(self, name: str, entries: Sequence[Entry]) -> Sequence[Entry]:
        """Return wanted entries as a switch's program takes them, if it has been read before."""
        schema = self._schemas.get((name, self.table))
        return list(map(schema.adapt, entries)) if schema else entries

    def check_loading(self, before: Differences, *, ask: bool) -> Differences:
        """Return the differences, with an error for each switch that needs a forbidden pipeline
        load.
        """
        empty = [name for name in _lacking(before) if name not in self._to_replace]
        epochs = {name: self.clients[name].epoch for name in empty}
        # A refusal stands until the switch has changed, so that nothing is said or tried twice.
        refused = {n: why for n, (epoch, why) in self._refused.items() if epochs.get(n) == epoch}
        clients = [self.clients[name] for name in empty if name not in refused]
        refused |= refusals(
            clients, self._pipeline, self._loading, self.owners, self._pool, ask=ask
        )
        self._refused |= {name: (epochs[name], why) for name, why in refused.items()}
        return before | {name: replace(before[name], error=why) for name, why in refused.items()}

    def load_pipelines(self, before: Differences) -> Differences:
        """Load the pipeline on each switch that needs one. Call `check_loading` first."""

        def load(name: str) -> Difference:
            client = self.clients[name]

            def still_empty() -> bool:
                if name in self._to_replace or self._running_p4info(name) is None:
                    return True
                raise EldmError("another controller has just loaded a program on it")

            try:
                client.set_pipeline(self._pipeline, still_empty)
            except SwitchError as error:
                if error.code not in NO_ANSWER:
                    self._refused[name] = client.epoch, str(error)
                raise
            self._runs_ours(name)
            return replace(before[name], needs_pipeline=False)

        return before | self._each_writing(_lacking(before), load, before)

    def apply(self, wanted: Wanted, before: Differences, table: Table | None = None) -> Differences:
        """Write the differences, and read the tables back. All switches add before any deletes."""
        state, table = dict(before), table or self.table

        def add(name: str) -> Difference:
            found = state[name]
            # The table has no room for the old and the new entries together.
            if found.peak > found.capacity:
                found = remove(name)
            self._write(name, table, {"INSERT": found.missing, "MODIFY": found.wrong})
            return found

        def remove(name: str) -> Difference:
            self._write(name, table, {"DELETE": state[name].stale})
            return replace(state[name], stale=())

        changing = [n for n, x in state.items() if x.updates and not (x.error or x.needs_pipeline)]
        state |= self._each_writing(changing, add, state)
        added = [name for name in changing if not state[name].error]
        state |= self._each_writing(added, remove, state)
        for name, found in self.read_diff(wanted, table, changing).items():
            unmoved = "it accepted the writes, but reads back otherwise" if found.updates else None
            state[name] = replace(found, error=state[name].error or found.error or unmoved)
        return state

    def install(
        self, wanted: Wanted, table: Table | None = None, first: Callable[[], None] = lambda: None
    ) -> Differences:
        """Connect, read, call `first`, and write. Returns the differences from before the writes.

        If any switch cannot take its entries, this raises `EldmError` before anything is written.
        """
        raise_problems(self.connect())
        before = self.read_diff(wanted, table)
        raise_problems(problems(before))
        changing = (name for name, found in before.items() if found.updates or found.needs_pipeline)
        raise_problems({n: why for n in changing if (why := self.clients[n].arbitrator.obstacle)})
        raise_problems(problems(self.check_loading(before, ask=True)))
        first()
        raise_problems(problems(self.apply(wanted, self.load_pipelines(before), table)))
        return before

    def withdraw(self, switches: Collection[str]) -> dict[str, str]:
        """Delete the entries of other steering methods from these switches, and return any
        failures.
        """
        failures: dict[str, str] = {}
        for table in {steering.method.table for steering in p4_steerings()} - {self.table}:
            names = [n for n in switches if n in self.p4info and has_table(self.p4info[n], table)]
            failures |= problems(self.apply({}, self.read_diff({}, table, names), table))
        return failures

    def _installed(self, name: str, schema: TableSchema, counters: bool) -> list[Entry]:
        """Read a table's entries. Parsing is nearly all the cost, so the last reply is cached."""
        client, p4info = self.clients[name], self.p4info[name]
        replies = client.read_unparsed(schema.id, counters=counters and schema.has_counters)
        last = self._last_read.get((name, schema.table))
        if last is None or last[:2] != (replies, p4info):
            last = replies, p4info, [schema.decode(entry) for entry in table_entries(replies)]
            self._last_read[name, schema.table] = last
        return last[2]

    def _runs_ours(self, name: str) -> None:
        self.p4info[name] = self._pipeline.p4info
        self.owners[name] = Owner.ELDM if is_shipped(self._pipeline.cookie) else Owner.USER
        # --replace-pipeline does not extend to a program loaded later.
        self._to_replace.discard(name)

    def _running_p4info(self, name: str) -> Any | None:
        """Return the P4Info of a switch's program, or None if the switch is to get the pipeline."""
        client = self.clients[name]
        config = client.get_pipeline(with_p4info=False)
        if config is not None and config.cookie.cookie == self._pipeline.cookie:
            self._runs_ours(name)
            return self._pipeline.p4info
        if config is None or name in self._to_replace:
            return None
        config = client.get_pipeline(with_p4info=True)
        if config is not None and config.HasField("p4info"):
            self.owners[name] = Owner.ELDM if is_shipped(config.cookie.cookie) else Owner.USER
            return config.p4info
        if client.has_device_config():
            self.owners[name] = Owner.USER
            raise Unsuitable("it runs a P4 program for which it has no P4Info")
        return None

    def _running_schema(self, name: str, table: Table) -> TableSchema | None:
        try:
            if (p4info := self._running_p4info(name)) is None:
                self.p4info.pop(name, None)
                return None
            schema = TableSchema(p4info, table)
        except Unsuitable as error:
            self.p4info.pop(name, None)
            is_older = self.owners.get(name) is Owner.ELDM
            advice = "it is an earlier ELDM's, so" if is_older else "add ELDM's steering to it, or"
            raise Unsuitable(f"{error}; {advice} {OVERRIDE}") from None
        self.p4info[name], self._schemas[name, table] = p4info, schema
        return schema

    def _write(self, name: str, table: Table, batches: Mapping[str, Sequence[Entry]]) -> None:
        updates = [(kind, entry) for kind, entries in batches.items() for entry in entries]
        if not updates:
            return
        schema = TableSchema(self.p4info[name], table)

        def fill(kind: str, entry: Entry, update: Any) -> None:
            update.type = getattr(update, kind)
            schema.encode(entry, update.entity.table_entry, key_only=kind == "DELETE")

        errors = self.clients[name].write([partial(fill, *update) for update in updates])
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
                found = fallback[name] if fallback else Difference()
                return replace(found, error=str(error), unsuitable=isinstance(error, Unsuitable))

        names = list(names)
        return dict(zip(names, self._pool.map(guarded, names)))

    def _each_writing(
        self, names: Sequence[str], step: Callable[[str], Difference], fallback: Differences
    ) -> Differences:
        """Run a step that writes: concurrently, but one switch at a time where ELDM is a backup.

        Concurrent steps wait for each other, and would hold each borrowed role ten times as long.
        """
        borrowing = dict.fromkeys(name for name in names if self.clients[name].arbitrator.is_backup)
        done = self._each((name for name in names if name not in borrowing), step, fallback)
        for name in borrowing:
            done |= self._each([name], step, fallback)
        return done


def _server(switch: Switch) -> tuple[str | None, int]:
    return switch.address, switch.device_id


def _lacking(differences: Differences) -> list[str]:
    """Return the switches that need a pipeline and have no error."""
    return [name for name, found in differences.items() if found.needs_pipeline and not found.error]


def problems(differences: Differences) -> dict[str, str]:
    """Return, for each switch that cannot take its entries, the reason."""
    found = {}
    for name, difference in differences.items():
        if difference.error:
            found[name] = difference.error
        elif difference.blocked:
            advice = difference.conflict.format(
                flows=some([str(x.flow) for x in difference.blocked])
            )
            found[name] = f"entries that are not ELDM's {advice}"
    return found


def raise_problems(by_switch: Mapping[str, str]) -> None:
    """Raise `EldmError` with the first switch's problem, if any switch has one."""
    for name, problem in by_switch.items():
        others = counted(len(by_switch) - 1, "other switch")
        rest = f" (and {others} failed)" if len(by_switch) > 1 else ""
        raise EldmError(f"switch {name}: {problem}{rest}")
