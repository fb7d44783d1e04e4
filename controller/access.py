"""Chooses the election id with which ELDM may become a switch's primary controller. No I/O.

Servers arbitrate in two ways. On BMv2 the highest id *now connected* is primary, so when ELDM
disconnects, the earlier primary is primary again: ELDM only *borrows* the role. By the
specification (P4Runtime 5.3) the highest id *ever seen* counts, so outbidding a controller locks it
out for good.
"""

from dataclasses import dataclass

from eldm.common.errors import EldmError

OUR_IDS = range(1 << 32, (1 << 32) + (1 << 16))
"""The election ids that ELDM uses. They are far above those that controllers count up from 1, so
that none is refused as a duplicate of ours, and below p4runtime-shell's default of 1 << 64.
"""
MAX_ELECTION_ID = (1 << 128) - 1


@dataclass(frozen=True)
class Access:
    """How the operator lets ELDM write to switches: its election id, its role, or not at all."""

    election_id: int | None = None
    """The only election id to use. None lets ELDM choose one, if it can return the role afterwards.
    """
    role: str = ""
    read_only: bool = False


@dataclass(frozen=True, kw_only=True)
class ArbitrationState:
    """What a switch's last arbitration update said about its primary controller."""

    has_primary: bool
    highest_id: int
    hands_back: bool = False
    """Whether the switch is known to restore the earlier primary when ELDM leaves, as BMv2 does."""
    own_role: bool = False
    """Whether the switch arbitrates ELDM's named role separately from the default role."""


def choose_election_id(state: ArbitrationState, access: Access) -> int:
    """Return the election id that makes ELDM primary, or raise `EldmError` if none is allowed."""
    if access.read_only:
        raise EldmError("--read-only forbids writing to it")
    least = state.highest_id + state.has_primary
    if access.election_id is not None:
        if access.election_id < least:
            raise EldmError(
                f"another controller has the higher election id {id_text(state.highest_id)}; "
                "raise --election-id, or leave it out"
            )
        return access.election_id
    if least > MAX_ELECTION_ID:
        raise EldmError("another controller has the highest election id that there is")
    # In a role of our own, a primary with one of our ids is a stream that an ELDM left behind.
    ours = state.own_role and (not state.has_primary or state.highest_id in OUR_IDS)
    if state.hands_back or ours:
        return max(least, OUR_IDS.start)
    if not state.has_primary:
        # This is no higher than the last id, so the last controller can return.
        return max(least, 1)
    advice = "choose another --role" if state.own_role else "give ELDM a --role of its own"
    raise EldmError(
        "another controller is primary, and this switch would not give the role back to it "
        f"if ELDM borrowed it; {advice}"
    )


def id_text(election_id: int) -> str:
    """Format an election id as 'high,low', as --election-id and p4runtime-shell write it."""
    return "{},{}".format(*divmod(election_id, 1 << 64))
