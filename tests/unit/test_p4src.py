"""The committed output of p4c."""

import hashlib

from tests.support.helpers import ROOT


def test_the_compiled_pipelines_are_those_of_the_sources():
    listed = dict(
        line.split()[::-1] for line in (ROOT / "p4src/compiled.sha256").read_text().splitlines()
    )
    assert {str(path.relative_to(ROOT)) for path in ROOT.glob("p4src/**/*.p4")} <= listed.keys()
    for name, digest in listed.items():
        content = (ROOT / name).read_bytes()
        assert hashlib.sha256(content).hexdigest() == digest, f"{name} changed: run `make p4`"
        assert b'"filename" : "/' not in content
