"""With which election id ELDM may become a switch's primary, if with any. No I/O.

Servers arbitrate in two ways. On BMv2 the highest id *now connected* is primary, so a role that
ELDM takes goes back by itself when ELDM leaves. By the specification (P4Runtime 5.3) the highest
id *ever seen* counts, so outbidding a controller locks it out for good.
"""

from dataclasses import dataclass

from eldm.common.errors import EldmError

OUR_IDS = range(1 << 32, (1 << 32) + (1 << 16))
"""Far above the ids that controllers count up from 1, so that none is refused as a duplicate of
ours, and below p4runtime-shell's default of 1 << 64."""
MAX_ELECTION_ID = (1 << 128) - 1


@dataclass(frozen=True, kw_only=True)
class Access:
    """What the operator allows."""

    election_id: int | None = None
    """The one id to borrow with. None is whichever it takes, and can be handed back."""
    role: str = ""
    read_only: bool = False


@dataclass(frozen=True, kw_only=True)
class ArbitrationState:
    """What a switch last said about its primary."""

    has_primary: bool
    """Whether it has one."""
    highest_id: int
    hands_back: bool = False
    """Whether it is known to arbitrate as BMv2 does."""
    own_role: bool = False
    """Whether it arbitrates the role that we named apart from the default one."""


def choose_election_id(state: ArbitrationState, access: Access) -> int:
    """The election id that makes us primary. Fails if there is none that we may use."""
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
        return max(least, 1)  # no higher than before, so that its last controller can return
    advice = "choose another --role" if state.own_role else "give ELDM a --role of its own"
    raise EldmError(
        "another controller is primary, and this switch would not give the role back to it "
        f"if ELDM borrowed it; {advice}"
    )


def id_text(election_id: int) -> str:
    """'0,1', as --election-id and p4runtime-shell write it."""
    return "{},{}".format(*divmod(election_id, 1 << 64))
