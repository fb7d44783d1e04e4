"""Lets the lab's switches and wires run ahead of everything else on the machine.

A frame that waits for a core is measured as link delay. With the service on the same two cores,
one probe in ten waits 4 ms or more. At a low real-time priority, that is under 1 ms.
"""

import os
from contextlib import suppress
from pathlib import Path


def hurry_thread(thread_id: int, *, carries_frames: bool = True) -> bool:
    """False where that is not allowed, as without root. The thread then stays as it is."""
    if os.environ.get("ELDM_REALTIME") != "0":
        with suppress(OSError):
            os.sched_setscheduler(thread_id, os.SCHED_RR, os.sched_param(1 + carries_frames))
            return True
    return False


def hurry_process(pid: int) -> None:
    """All its threads, and so those that they start. The embedded switch forwards in its first."""
    with suppress(OSError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            hurry_thread(int(task.name), carries_frames=task.name == str(pid))
