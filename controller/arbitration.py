"""P4Runtime arbitration for one switch: ELDM yields to every other controller, except to write.

ELDM keeps an *idle stream* with no election id. BMv2 treats that as id 0, which is primary while it
is alone and yields to any other. By the specification it is never primary. To write as a backup,
ELDM opens a second stream with a higher id, and closes it afterwards. Changing the idle stream's id
instead is unsafe: if another client took id 0 meanwhile, changing back would crash BMv2.

Stratum refuses a stream with no election id. There ELDM keeps no idle stream, since any id that it
held would be closed to other controllers. It learns who is primary from a brief stream with id 1.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from eldm.common.errors import EldmError
from eldm.common.rpc import Connection
from eldm.controller.access import Access, ArbitrationState, choose_election_id
from eldm.controller.stream import Stream
from eldm.topologies.model import Switch

_ANSWER_S = 5.0
_CLOSE_S = 1.0
_CLEANUP_S = 0.05
"""The time that BMv2 needs to notice that a client has just disconnected."""
_BIDS = 3
"""The attempts to become primary. One fails only if the primary had changed, or was not known."""

log = logging.getLogger("eldm")


class Arbitrator:
    """Holds ELDM's streams to one switch. One thread calls `maintain`; any may use the rest."""

    def __init__(self, switch: Switch, connection: Connection, access: Access) -> None:
        self._switch, self._connection, self._access = switch, connection, access
        self._idle_stream: Stream | None = None
        self._write_stream: Stream | None = None
        self._hands_back: bool | None = None
        self._last_seen: ArbitrationState | None = None
        """What the last brief stream learned, from a switch that refuses the idle stream."""
        self._lock = threading.Lock()
        self.on_packet: Callable[[Any], None] = lambda _packet: None
        self.on_update: Callable[[], None] = lambda: None
        self.may_have_left_a_stream = False
        """Whether this or an earlier ELDM lost its connection without closing its stream."""
        self.borrows = 0
        """How often ELDM has taken the primary role from another controller."""

    @property
    def primary_stream(self) -> Stream | None:
        """The stream on which ELDM is primary, or None."""
        return next((s for s in (self._write_stream, self._idle_stream) if s and s.primary), None)

    @property
    def state(self) -> ArbitrationState | None:
        """What is known about the switch's primary, or None if the switch has not answered."""
        if self._id_zero_taken:  # Another client has id 0, so there is a primary.
            return ArbitrationState(has_primary=True, highest_id=0, hands_back=True)
        if self._needs_an_id:
            return (self._write_stream and self._write_stream.state) or self._last_seen
        if (idle_stream := self._idle_stream) and (state := idle_stream.state):
            return replace(state, hands_back=idle_stream.primary or bool(self._hands_back))
        return None

    @property
    def is_backup(self) -> bool:
        """Whether another controller is primary."""
        state = self.state
        return bool(state and state.has_primary and not self.primary_stream)

    def has_other_controller(self) -> bool:
        """Say whether another controller is primary in the default role.

        If no idle stream is in the default role, this briefly opens a stream there to find out.
        """
        if not ((state := self.state) and (state.own_role or self._needs_an_id)):
            return self.is_backup
        state = self._visit("", 1 if self._needs_an_id else None)
        return state is None or state.has_primary

    def _visit(self, role: str, election_id: int | None) -> ArbitrationState | None:
        """Open a stream briefly, and return the state of a role without it, or None if unknown."""
        visit = Stream(self._connection, self._switch.device_id, role, election_id)
        visit.wait(_ANSWER_S)
        state, was_primary = visit.state, visit.primary
        visit.leave(_CLOSE_S)
        if visit.refused and election_id:  # another controller is connected with that id
            return ArbitrationState(has_primary=True, highest_id=election_id, own_role=bool(role))
        return state and replace(state, has_primary=state.has_primary and not was_primary)

    @property
    def obstacle(self) -> str | None:
        """The reason why ELDM could not write to the switch now, or None if it could."""
        try:
            if not self.primary_stream:
                self._bid(self.state)
        except EldmError as error:
            return str(error)
        return None

    def maintain(self) -> None:
        """Reopen the idle stream if it has ended, and claim ELDM's own role. Skipped during a
        write.
        """
        if not self._lock.acquire(blocking=False):
            return
        try:
            was_taken, state = self._id_zero_taken, self.state
            # A visit to a vacant role could get a controller that arrives with id 1 refused.
            if not (self._needs_an_id and state and not state.has_primary):
                self._open_idle_stream()
            if self._id_zero_taken and not was_taken:
                if self.may_have_left_a_stream:
                    self._flush_stale_stream()
                time.sleep(_CLEANUP_S)
                self._open_idle_stream()
            if (state := self.state) and state.own_role and not state.has_primary:
                with suppress(EldmError):
                    self._become_primary()
        finally:
            self._lock.release()

    @property
    def _id_zero_taken(self) -> bool:
        return bool(self._idle_stream and self._idle_stream.refused_by_bmv2)

    @property
    def _needs_an_id(self) -> bool:
        return bool(self._idle_stream and self._idle_stream.refused and not self._id_zero_taken)

    def _open_idle_stream(self) -> None:
        if self._access.read_only:  # Even a stream with no id would keep out a client with id 0.
            return
        if self._needs_an_id and self._write_stream and self._write_stream.state:
            return
        if self._idle_stream is None or self._idle_stream.ended:
            self.may_have_left_a_stream |= bool(self._idle_stream and not self._idle_stream.refused)
            self._idle_stream, self._hands_back = self._open(None), None
        if self._needs_an_id:
            self._last_seen = self._visit(self._access.role, 1)
        elif (state := self.state) and state.has_primary and self._hands_back is None:
            self._hands_back = state.hands_back or self._refuses_second_stream()

    def _flush_stale_stream(self) -> None:
        """Make BMv2 drop a stream with id 0 that an ELDM left behind when it lost power.

        BMv2 keeps such a stream until it has something to send on it. Connecting with id 1, which
        outranks nothing but 0, gives it a change of primary to announce.
        """
        self._open(1).leave(_CLOSE_S)

    def _refuses_second_stream(self) -> bool | None:
        """Test whether the server is BMv2, which allows only one stream with no election id.

        The specification allows any number. Returns None if the server did not answer.
        """
        second = Stream(self._connection, self._switch.device_id, self._access.role, None)
        second.wait(_ANSWER_S)
        answered = second.state or second.refused
        second.leave(_CLOSE_S)
        return second.refused_by_bmv2 if answered else None

    @contextmanager
    def primary(self, purpose: str) -> Iterator[int | None]:
        """Be primary for the duration, and yield the election id to write with. `purpose` is
        logged.
        """
        with self._lock:
            self._open_idle_stream()
            if primary_stream := self.primary_stream:
                yield primary_stream.election_id
                return
            is_backup, started = self.is_backup, time.monotonic()
            stream, state = self._become_primary()
            try:
                yield stream.election_id
            finally:
                # ELDM stays primary in a role of its own, in order to receive LLDP frames.
                if not state.own_role:
                    stream.leave(_CLOSE_S)
                    if is_backup:
                        self._log_borrow(purpose, time.monotonic() - started, state)

    def _log_borrow(self, purpose: str, seconds: float, state: ArbitrationState) -> None:
        self.borrows += 1
        ending = "handed it back" if state.hands_back else "its controller must now bid again"
        log.warning(
            "switch %s: borrowed the primary role for %.0f ms %s, and %s",
            *(self._switch.name, 1000 * seconds, purpose, ending),
        )

    def _become_primary(self) -> tuple[Stream, ArbitrationState]:
        """Open a stream on which ELDM is primary. Return it, with the state from before that."""
        state = self.state
        for _ in range(_BIDS):
            bid = self._bid(state)
            assert state
            stream = self._open(bid)
            if stream.primary:
                outbid, self._write_stream = self._write_stream, stream
                if outbid:
                    outbid.leave(_CLOSE_S)
                return stream, state
            answer, error = stream.state, stream.error
            stream.leave(_CLOSE_S)
            if stream.refused:
                answer = replace(state, has_primary=True, highest_id=bid)
            elif answer is None:
                raise EldmError(error or f"{self._connection.address} did not answer in time")
            state = replace(answer, hands_back=state.hands_back)
        self._bid(state)
        raise EldmError("another controller keeps outbidding ELDM")

    def _bid(self, state: ArbitrationState | None) -> int:
        """Return the election id to try next, or raise `EldmError` if ELDM may not write."""
        if state is None and not self._access.read_only:
            cause = self._idle_stream and self._idle_stream.error
            raise EldmError(cause or f"{self._connection.address} has not answered")
        return choose_election_id(
            state or ArbitrationState(has_primary=False, highest_id=0), self._access
        )

    def _open(self, election_id: int | None) -> Stream:
        stream = Stream(
            self._connection,
            self._switch.device_id,
            self._access.role,
            election_id,
            lambda packet: self.on_packet(packet),
            lambda: self.on_update() if election_id is None else None,
        )
        stream.wait(_ANSWER_S)
        return stream
