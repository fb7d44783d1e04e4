"""Programs many switches at once, and touches only the entries that carry our mark."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from eldm.common.errors import EldmError, InputError, counted, some
from eldm.common.rpc import Tls
from eldm.controller.access import Access
from eldm.controller.client import DEADLINE_S, NO_ANSWER, Client, SwitchError, table_entries
from eldm.controller.diff import Difference, compare
from eldm.controller.loading import OVERRIDE, Loading, Owner, refusals
from eldm.controller.p4info import TableSchema, Unsuitable
from eldm.controller.pipeline import Pipeline, is_shipped, load_pipeline
from eldm.planner.options import Steering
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
    """The steering method's table."""


class Controller:
    """A switch with no program gets ours, as far as `loading` allows. Another program stays."""

    def __init__(self, switches: Sequence[Switch], options: SwitchOptions | None = None) -> None:
        options = options or SwitchOptions()
        self.table = options.table
        """The table that methods work on, unless they are given another."""
        self.access, self._loading, self._tls = options.access, options.loading, options.tls
        self._to_replace = {switch.name for switch in switches if self._loading.replace}
        self._pool = ThreadPoolExecutor(_THREADS)
        self.clients: dict[str, Client] = {}
        self.p4info: dict[str, Any] = {}
        """What each switch runs, if that is suitable."""
        self.owners: dict[str, Owner] = {}
        """Whose program each switch last ran. Fill it in with what earlier runs have seen."""
        self._refused: dict[str, tuple[int, str]] = {}
        self._last_read: dict[tuple[str, Table], tuple[list[bytes], Any, list[Entry]]] = {}
        self.writes = 0
        """Updates sent so far."""
        self._past_borrows = 0
        self.relist(switches, options.pipeline, options.tls)

    def __enter__(self) -> "Controller":
        return self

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

    def restore_owners(self, owners: Mapping[str, str]) -> None:
        """Take up whose program each switch ran, as an earlier run stored it."""
        self.owners = {name: Owner(owner) for name, owner in owners.items()} | self.owners

    def close(self) -> None:
        """Disconnect. The entries stay."""
        for client in self.clients.values():
            client.close()
        self._pool.shutdown(cancel_futures=True)

    @property
    def borrows(self) -> int:
        """How often the primary role has been taken from another controller."""
        return self._past_borrows + sum(
            client.arbitrator.borrows for client in self.clients.values()
        )

    def connect(self, timeout_s: float = DEADLINE_S) -> dict[str, str]:
        """Get in touch with every switch. Returns the reasons where that has failed so far."""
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
        """Read the switches, and say what would have to change. Writes nothing."""
        table = table or self.table

        def read(name: str) -> Difference:
            running = self._running_schema(name, table)
            schema = running or TableSchema(self._pipeline.p4info, table)
            for entry in wanted.get(name, ()):
                schema.check(entry)
            parts = running.parts if running else ()
            installed = [x for part in parts for x in self._installed(name, part, counters)]
            size = sum(part.size for part in schema.parts)
            difference = compare(wanted.get(name, ()), installed, size)
            return replace(difference, needs_pipeline=running is None, conflict=table.conflict)

        return self._each(self.clients if switches is None else switches, read)

    def check_loading(self, before: Differences, *, ask: bool) -> Differences:
        """The survey, with an error wherever it calls for a pipeline that may not be loaded."""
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
        """Install our pipeline where the survey calls for it, once `check_loading` has seen it."""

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
        """Make a survey's changes, and read back. Every switch gets its turn to add first."""
        state, table = dict(before), table or self.table

        def add(name: str) -> Difference:
            found = state[name]
            if found.peak > found.capacity:  # no room for old and new side by side
                found = remove(name)
            self._write(name, table, {"INSERT": found.missing, "MODIFY": found.wrong})
            return found

        def remove(name: str) -> Difference:
            self._write(name, table, {"DELETE": state[name].stale})
            return replace(state[name], stale=())

        changing = [
            name
            for name, found in state.items()
            if found.updates and not (found.error or found.needs_pipeline)
        ]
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
        """Connect, survey, call `first`, and apply, unless any switch cannot take its entries."""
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
        """Delete the entries of the other steering, where there is its table. Returns failures."""
        failures: dict[str, str] = {}
        for table in {steering.method.table for steering in Steering} - {self.table}:
            names = [n for n in switches if n in self.p4info and _has(self.p4info[n], table)]
            failures |= problems(self.apply({}, self.read_diff({}, table, names), table))
        return failures

    def _installed(self, name: str, schema: TableSchema, counters: bool) -> list[Entry]:
        """Parsing is nearly all the cost of a check, so an unchanged table is not parsed."""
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
        self._to_replace.discard(name)  # the permission does not extend to a later program

    def _running_p4info(self, name: str) -> Any | None:
        """None if the switch is to get our pipeline."""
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
        self.p4info[name] = p4info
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
        """The same, but one at a time where the role is borrowed.

        Side by side, the steps wait for each other, and hold each role ten times as long.
        """
        borrowing = dict.fromkeys(name for name in names if self.clients[name].arbitrator.is_backup)
        done = self._each((name for name in names if name not in borrowing), step, fallback)
        for name in borrowing:
            done |= self._each([name], step, fallback)
        return done


def _has(p4info: Any, table: Table) -> bool:
    try:
        TableSchema(p4info, table)
    except Unsuitable:
        return False
    return True


def _server(switch: Switch) -> tuple[str | None, int]:
    return switch.address, switch.device_id


def _lacking(differences: Differences) -> list[str]:
    return [name for name, found in differences.items() if found.needs_pipeline and not found.error]


def problems(differences: Differences) -> dict[str, str]:
    """What stands in the way on each switch."""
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
    """Fail with the first switch's problem, if there is any."""
    for name, problem in by_switch.items():
        others = counted(len(by_switch) - 1, "other switch")
        rest = f" (and {others} failed)" if len(by_switch) > 1 else ""
        raise EldmError(f"switch {name}: {problem}{rest}")
