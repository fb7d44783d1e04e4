"""The --jsonl file on a full disk, which takes a mount namespace."""

import json
import sys

from eldm.emulation.lab import machine
from tests.support.helpers import run

FILL_THE_DISK = """
import pathlib
from eldm.outputs.journal import Journal
journal = Journal("log")
pathlib.Path("ballast").write_bytes(bytes(8192))
for n in range(9):
    journal.add({"n": n, "text": "x" * 3000})
pathlib.Path("ballast").unlink()
journal.add({"n": 9})
print(pathlib.Path("log").read_text(), end="")
"""


def test_a_full_disk_tears_no_line(can_run_lab, tmp_path):
    script = f'mount -t tmpfs -o size=16k none {tmp_path} && cd {tmp_path} && exec "$@"'
    result = run(
        [*machine.isolation(), "sh", "-c", script, "-", sys.executable, "-c", FILL_THE_DISK]
    )
    assert [json.loads(line)["n"] for line in result.stdout.splitlines()] == [0, 1, 9]
    assert result.stderr.count("No space left") == 1
