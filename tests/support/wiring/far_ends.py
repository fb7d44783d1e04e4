"""The first process in a rig's namespace. It starts the switch, and hands over its cables."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

from eldm.common.packets import frame_socket


def main(ports, command):
    assert os.getpid() == 1
    if (setting := Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")).exists():
        setting.write_text("1")
    script = "link set lo up\n" + "".join(
        f"link add port{p} type veth peer name far{p}\nlink set port{p} up\nlink set far{p} up\n"
        for p in ports
    )
    subprocess.run(["ip", "-batch", "-"], input=script, text=True, check=True)
    owner, sockets = socket.socket(fileno=0), [frame_socket(f"far{p}") for p in ports]
    socket.send_fds(owner, [b"x"], [sock.fileno() for sock in sockets])
    subprocess.Popen(command, stdin=subprocess.DEVNULL)
    owner.recv(1)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
