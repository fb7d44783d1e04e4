"""ELDM's place among one switch's controllers: the last, except for the moment of a write.

It rests on a stream with no election id. BMv2 takes that for 0, which is primary while alone and
yields to anyone. By the specification it is never primary. To write from there, it opens a second
stream with a higher id, and closes it again. (Changing the first stream's id would not do: if 0
were taken meanwhile, the change back would crash BMv2.)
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
from eldm.controller.access import Access, Standing, choose_bid
from eldm.controller.stream import Stream
from eldm.topologies.model import Switch

_ANSWER_S = 5.0
_GOODBYE_S = 1.0
_CLEANUP_S = 0.05
"""For BMv2 to notice that a client has only just gone."""
_BIDS = 3
"""A bid fails only if the primary has changed since we last heard, or was not known."""

log = logging.getLogger("eldm")


class Seat:
    """One thread calls `tend`, again and again. Any thread may use the rest."""

    def __init__(self, switch: Switch, connection: Connection, access: Access) -> None:
        self._switch, self._connection, self._access = switch, connection, access
        self._resting: Stream | None = None
        self._raised: Stream | None = None
        self._hands_back: bool | None = None
        self._lock = threading.Lock()
        self.on_packet: Callable[[Any], None] = lambda _packet: None
        self.on_news: Callable[[], None] = lambda: None
        self.may_have_left_a_stream = False
        """Whether this or an earlier ELDM lost its connection without a goodbye."""
        self.borrows = 0
        """How often the role has been taken from another controller."""

    @property
    def speaker(self) -> Stream | None:
        """The stream on which we are primary, if there is one."""
        return next((s for s in (self._raised, self._resting) if s and s.primary), None)

    @property
    def standing(self) -> Standing | None:
        """What is known of the switch's primary."""
        if self._shut_out:  # someone has id 0, so there is a primary
            return Standing(taken=True, highest_id=0, hands_back=True)
        if (resting := self._resting) and (standing := resting.standing):
            return replace(standing, hands_back=resting.primary or bool(self._hands_back))
        return None

    @property
    def outranked(self) -> bool:
        """Whether another controller is primary."""
        standing = self.standing
        return bool(standing and standing.taken and not self.speaker)

    def has_company(self) -> bool:
        """Whether another controller runs the switch. From a role of our own, that takes a look."""
        if not ((standing := self.standing) and standing.own_role):
            return self.outranked
        visit = Stream(self._connection, self._switch.device_id, "", None)
        visit.wait(_ANSWER_S)
        standing = visit.standing
        visit.leave(_GOODBYE_S)
        return standing is None or standing.taken

    @property
    def obstacle(self) -> str | None:
        """Why we could not write, as things stand."""
        try:
            if not self.speaker:
                self._bid(self.standing)
        except EldmError as error:
            return str(error)
        return None

    def tend(self) -> None:
        """Take our place, unless we have it or are in the middle of a write."""
        if not self._lock.acquire(blocking=False):
            return
        try:
            was_shut_out = self._shut_out
            self._sit_down()
            if self._shut_out and not was_shut_out:
                if self.may_have_left_a_stream:
                    self._knock()
                time.sleep(_CLEANUP_S)
                self._sit_down()
            if (standing := self.standing) and standing.own_role and not standing.taken:
                with suppress(EldmError):
                    self._raise()
        finally:
            self._lock.release()

    @property
    def _shut_out(self) -> bool:
        return bool(self._resting and self._resting.refused_by_bmv2)

    def _sit_down(self) -> None:
        if self._access.read_only:  # even a stream with no id would keep out a client with id 0
            return
        if self._resting is None or self._resting.ended:
            self.may_have_left_a_stream |= bool(self._resting and not self._resting.refused)
            self._resting, self._hands_back = self._open(None), None
        standing = self.standing
        if standing and standing.taken and self._hands_back is None:
            self._hands_back = standing.hands_back or self._refuses_a_twin()

    def _knock(self) -> None:
        """Id 0 is taken, most likely by a stream that an ELDM left behind as it lost power.

        BMv2 keeps such a stream until it has something to send on it. So give it a change of
        primary to announce, with an id that outranks nothing but 0.
        """
        self._open(1).leave(_GOODBYE_S)

    def _refuses_a_twin(self) -> bool | None:
        """The specification allows any number of streams with no id, and BMv2 only one."""
        twin = Stream(self._connection, self._switch.device_id, self._access.role, None)
        twin.wait(_ANSWER_S)
        answered = twin.standing or twin.refused
        twin.leave(_GOODBYE_S)
        return twin.refused_by_bmv2 if answered else None

    @contextmanager
    def primary(self, purpose: str) -> Iterator[int | None]:
        """Be primary, and give the election id to write with. The purpose is for the log."""
        with self._lock:
            self._sit_down()
            if speaker := self.speaker:
                yield speaker.election_id
                return
            outranked, started = self.outranked, time.monotonic()
            stream, standing = self._raise()
            try:
                yield stream.election_id
            finally:
                if not standing.own_role:  # that one is ours to keep, and brings us LLDP
                    stream.leave(_GOODBYE_S)
                    if outranked:
                        self._tell(purpose, time.monotonic() - started, standing)

    def _tell(self, purpose: str, seconds: float, standing: Standing) -> None:
        self.borrows += 1
        ending = "handed it back" if standing.hands_back else "its controller must now bid again"
        log.warning(
            "switch %s: borrowed the primary role for %.0f ms %s, and %s",
            *(self._switch.name, 1000 * seconds, purpose, ending),
        )

    def _raise(self) -> tuple[Stream, Standing]:
        standing = self.standing
        for _ in range(_BIDS):
            bid = self._bid(standing)
            assert standing
            stream = self._open(bid)
            if stream.primary:
                self._raised = stream
                return stream, standing
            answer, error = stream.standing, stream.error
            stream.leave(_GOODBYE_S)
            if stream.refused:
                answer = replace(standing, taken=True, highest_id=bid)
            elif answer is None:
                raise EldmError(error or f"{self._connection.address} did not answer in time")
            standing = replace(answer, hands_back=standing.hands_back)
        self._bid(standing)
        raise EldmError("another controller keeps outbidding ELDM")

    def _bid(self, standing: Standing | None) -> int:
        if standing is None and not self._access.read_only:
            cause = self._resting and self._resting.error
            raise EldmError(cause or f"{self._connection.address} has not answered")
        return choose_bid(standing or Standing(taken=False, highest_id=0), self._access)

    def _open(self, election_id: int | None) -> Stream:
        stream = Stream(
            self._connection,
            self._switch.device_id,
            self._access.role,
            election_id,
            lambda packet: self.on_packet(packet),
            lambda: self.on_news() if election_id is None else None,
        )
        stream.wait(_ANSWER_S)
        return stream
