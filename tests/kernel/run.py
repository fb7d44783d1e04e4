"""`make test-kernel`: runs this folder's tests here if the kernel allows, and otherwise in QEMU."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from eldm.emulation.lab import machine
from tests.kernel import guest

_PYTEST = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider"]
_FEATURES = """
ip link set lo up && ip ioam namespace add 0 && test -d /proc/sys/net/mpls &&
tc qdisc add dev lo root netem delay 1ms && ip link add a up type veth &&
ip route add fc00:0:1::/48 encap seg6local action End flavors psp dev a &&
ip route add fc00:0:2::/48 encap seg6local action End.X nh6 fd00::1 flavors next-csid dev a
"""
_MOST_GUESTS = 4


def can_run_here():
    """Try each feature in a network namespace that is then thrown away."""
    command = ["unshare", "--net", "sh", "-c", _FEATURES]
    path = {**os.environ, "PATH": machine.search_path()}
    return (
        not os.geteuid() and not subprocess.run(command, env=path, capture_output=True).returncode
    )


def main(arguments):
    if can_run_here():
        return subprocess.call([*_PYTEST, "tests/kernel", *arguments], cwd=guest.ROOT)
    print(
        "This needs root, and a kernel with MPLS, End.X and netem. Running it in QEMU.", flush=True
    )
    guest.prepare()
    # Compiling takes a guest minutes, and collecting also compiles the tests.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    subprocess.run(
        [sys.executable, "-m", "compileall", "-qq", "-x", r"\.venv", "."], cwd=guest.ROOT
    )
    listing = [*_PYTEST, "tests/kernel", *arguments, "--collect-only", "--verbosity=-1"]
    listed = subprocess.run(listing, cwd=guest.ROOT, capture_output=True, text=True)
    if listed.returncode:
        print(listed.stdout, listed.stderr)
        return listed.returncode
    tests = [line for line in listed.stdout.splitlines() if line.startswith("tests/kernel/")]
    guests = min(os.cpu_count(), len(tests), _MOST_GUESTS)

    def run(number):
        options = ["-v", "--no-header", "--color=no", "-p", "no:xdist", *arguments]
        return guest.run([*_PYTEST, *options, *tests[number::guests]], f"[guest {number + 1}] ")

    with ThreadPoolExecutor(guests) as pool:
        return max(pool.map(run, range(guests)))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
