"""What the lab says on a machine that cannot run it."""

import os
import re

from tests.support.helpers import ELDM, run


def test_where_namespaces_are_denied_it_says_what_to_do(tmp_path):
    (tmp_path / "unshare").write_text("#!/bin/sh\necho Operation not permitted >&2\nexit 1\n")
    (tmp_path / "unshare").chmod(0o755)
    for command in (["emulate", "ring-3"], ["doctor"]):
        result = run([*ELDM, *command], env={**os.environ, "PATH": str(tmp_path)})
        assert result.returncode == 1
        assert re.search("not permitted.*(sudo|--privileged)", result.stderr + result.stdout)
