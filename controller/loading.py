"""Decides whether it is safe to load a P4 program on a switch that reports none.

P4Runtime says only that no program was *pushed*. The switch may still run one from BMv2's command
line, or be about to get one from the controller that owns it.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from enum import Enum

from eldm.common.errors import some
from eldm.controller.client import Client, wrong_device
from eldm.controller.launch import Launch, find_launches
from eldm.controller.pipeline import Pipeline, is_shipped

log = logging.getLogger("eldm")

OVERRIDE = "pass --replace-pipeline, which erases all of the switch's tables"


class Owner(str, Enum):
    """Whose program a switch was last seen to run."""

    ELDM = "eldm"
    USER = "user"


@dataclass(frozen=True)
class Loading:
    """When the operator lets ELDM load a P4 program."""

    forbidden: bool = False
    replace: bool = False
    """Whether ELDM may replace the program of each switch, once."""
    confirm: Callable[[], bool] = lambda: True
    """Asks the operator for consent, where ELDM cannot tell that a switch is really empty."""


def refusals(
    clients: Sequence[Client],
    pipeline: Pipeline,
    loading: Loading,
    owners: Mapping[str, Owner],
    pool: Executor,
    *,
    ask: bool,
) -> dict[str, str]:
    """Return the reason for each of these switches, which report no program, not to load one."""
    launches = find_launches([str(client.switch.address) for client in clients])

    def check(client: Client) -> str | None:
        launch = launches.get(str(client.switch.address))
        return _refusal(client, launch, owners.get(client.switch.name), pipeline, loading)

    refused, unseen = {}, []
    for client, reason in zip(clients, pool.map(check, clients)):
        if reason:
            refused[client.switch.name] = reason
        elif client.switch.address not in launches:
            unseen.append(client.switch.name)
    if unseen:
        log.warning(
            "No P4 program was pushed to %s, so ELDM %s load one. If a switch was started with a "
            "program on its command line, that would be lost; --no-load forbids loading.",
            *(some(unseen), "is about to" if ask else "would"),
        )
        unknown = [name for name in unseen if name not in owners]
        if ask and unknown and not loading.confirm():
            reason = "it has no P4 program that ELDM can see, and loading one was not confirmed"
            refused |= dict.fromkeys(unknown, f"{reason}; pass --yes if it is empty")
    return refused


def _refusal(
    client: Client, launch: Launch | None, owner: Owner | None, pipeline: Pipeline, loading: Loading
) -> str | None:
    actual_id = launch.device_id if launch else client.programmed_as()
    if actual_id not in (None, client.switch.device_id):
        return wrong_device(client.switch, actual_id)
    if launch and launch.program:
        return (
            f"it runs {launch.program} from its command line, with no P4Info; push that with a "
            f"controller, or {OVERRIDE}"
        )
    if loading.forbidden:
        return "it reports no P4 program, and ELDM was told to load none"
    if owner is Owner.USER and is_shipped(pipeline.cookie):
        return (
            "it has lost the P4 program that it ran, which was not ELDM's; load that again, "
            "name it with --pipeline, or pass --replace-pipeline for ELDM's"
        )
    if owner is None and client.arbitrator.has_other_controller():
        return (
            "it has no P4 program yet, and another controller is primary there; let that load "
            "one, or pass --replace-pipeline for ELDM's"
        )
    return client.arbitrator.obstacle
