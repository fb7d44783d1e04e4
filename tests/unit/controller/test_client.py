"""The parts of the controller that need no switch."""

import re
import shutil
import socket

import pytest

from eldm import EldmError
from eldm.controller import client as client_module
from eldm.controller.client import Client, SwitchError
from eldm.controller.lldp import Beacon, Signer
from eldm.controller.pipeline import load_pipeline
from eldm.topologies.model import Switch
from tests.support.helpers import ROOT

BRIDGE = load_pipeline(ROOT / "tests/p4/bridge.json")


@pytest.mark.parametrize(
    "name", ["basic.p4.p4info.txtpb", "basic.p4.p4info.txt", "basic.p4info.txt"]
)
def test_the_tutorials_p4info_is_found(tmp_path, name):
    shutil.copy(ROOT / "tests/p4/bridge.json", tmp_path / "basic.json")
    with pytest.raises(EldmError, match=re.escape(name)):
        load_pipeline(tmp_path / "basic.json")
    shutil.copy(ROOT / "tests/p4/bridge.p4info.txtpb", tmp_path / name)
    assert load_pipeline(tmp_path / "basic.json") == BRIDGE


def test_a_switch_that_never_answers_meets_a_deadline(monkeypatch):
    monkeypatch.setattr(client_module, "DEADLINE_S", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        client = Client(Switch("s", address=f"127.0.0.1:{mute.getsockname()[1]}"))
        with pytest.raises(SwitchError, match="did not answer in time"):
            client.read(1)
        client.close()


def test_lldp_frames_cannot_be_forged():
    signer, beacon = Signer(), Beacon(3, 7, 12.5)
    frame = signer.frame(beacon, "Zürich")
    assert signer.beacon(frame) == beacon
    assert Signer().beacon(frame) is None
    for at in range(len(frame)):
        assert signer.beacon(frame[:at]) in (None, beacon)
        assert signer.beacon(frame[:at] + b"1" + frame[at + 1 :]) in (None, beacon)
