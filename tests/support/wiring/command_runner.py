"""The first process in wired.py's namespaces. It runs, starts and stops what it is asked to."""

import json
import os
import subprocess
import sys
from pathlib import Path


def main():
    assert os.getpid() == 1
    if (setting := Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")).exists():
        setting.write_text("1")
    subprocess.run("mount -t tmpfs none /run && ip link set lo up", shell=True, check=True)
    subprocess.run(["mount", "-t", "sysfs", "none", "/sys"], check=False)  # BMv2 reads it
    children = {}
    for action, subject, *rest in map(json.loads, sys.stdin):
        answer = 0, ""
        if action == "run":
            done = subprocess.run(subject, shell=True, capture_output=True, text=True)
            answer = done.returncode, done.stdout + done.stderr
        elif action == "signal":
            children[subject].send_signal(*rest)
        elif child := children.pop(subject, None):
            child.kill()
            child.wait()
        if action == "spawn":
            children[subject] = subprocess.Popen(*rest, stdin=subprocess.DEVNULL, stdout=sys.stderr)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
