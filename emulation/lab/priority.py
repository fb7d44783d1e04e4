"""Gives the lab's switches and delay line a real-time priority.

A frame that waits for a core is measured as link delay. With the service on the same two cores, one
probe in ten waits 4 ms or more. At a low real-time priority, that is under 1 ms.
"""

import os
from contextlib import suppress
from pathlib import Path


def hurry_thread(thread_id: int, *, carries_frames: bool = True) -> bool:
    """Give a thread real-time priority, and say whether that was allowed. It takes root."""
    if os.environ.get("ELDM_REALTIME") != "0":
        with suppress(OSError):
            os.sched_setscheduler(thread_id, os.SCHED_RR, os.sched_param(1 + carries_frames))
            return True
    return False


def hurry_process(pid: int) -> None:
    """Give all of a process's threads real-time priority, and the highest to its first thread.

    The embedded switch forwards frames in its first thread.
    """
    with suppress(OSError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            hurry_thread(int(task.name), carries_frames=task.name == str(pid))
