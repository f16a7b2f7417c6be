"""The tutorial prints what it shows, and the manual's service works."""

import configparser
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from tests.manual import blocks, follow, steps
from tests.needs import lacking
from tests.receiver import receiver
from tests.support import IVFLOW, wait_for


def serve_until(project, condition):
    with project.spawn("serve") as process:
        try:
            wait_for(lambda: condition() or process.poll() is not None)
            process.send_signal(signal.SIGTERM)  # as systemd does under KillMode=mixed
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 0, said


@pytest.mark.parametrize("serves", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_tutorial_ends_in_one_message_from_a_service_that_stops_cleanly(empty, monkeypatch, serves):
    empty.write(blocks("tutorial.md", "python")[0], "export.py")
    alerts, schedule = blocks("tutorial.md", "toml")
    *first, (serve, _) = steps("tutorial.md")
    with receiver() as hook:
        for command, shown in first:
            if command.startswith("export HOOK="):
                monkeypatch.setenv("HOOK", hook.url)
                config = empty.config.read_text().replace("[alerts]\n", alerts)
                empty.configure(config + schedule.replace('"1m"', '"1s"'))
            else:
                follow(empty, command, shown)
        assert len(hook.messages) == 1  # the trial

        service = configparser.ConfigParser()
        service.read_string(*blocks("scheduling.md", "ini"))
        assert service["Service"]["ExecStart"].endswith(f"/{serve}")
        serve_until(empty, lambda: len(hook.messages) > 1) if serves else empty.run()
    assert empty.processes() == []
    _, alert = hook.messages
    assert blocks("tutorial.md", "text")[0].strip() in alert["message"]


def test_systemd_accepts_the_unit(tmp_path):
    if not shutil.which("systemd-analyze"):
        lacking("systemd", "systemd-analyze is not on the PATH; install the package systemd")
    (unit,) = blocks("scheduling.md", "ini")
    path = tmp_path / "ivflow.service"
    path.write_text(unit.replace("/srv/sales/.venv/bin", str(Path(IVFLOW).parent)))
    done = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert path.name not in done.stderr  # a key that it does not know is only a warning
