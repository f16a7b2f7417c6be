"""A throw-away Alertmanager on loopback, which notifies no one."""

import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from tests.needs import lacking
from tests.support import free_port, wait_for


@contextmanager
def server():
    """Yields the URL."""
    program = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
    if not program:
        lacking("alertmanager", "needs Alertmanager (Debian: prometheus-alertmanager)")
    address = f"127.0.0.1:{free_port()}"

    def is_ready():
        with suppress(httpx.TransportError):
            return httpx.get(f"http://{address}/-/ready", trust_env=False).is_success

    with tempfile.TemporaryDirectory(prefix="ivflow-alertmanager-") as folder:
        Path(folder, "config.yml").write_text("route: {receiver: nobody}\nreceivers: [{name: nobody}]\n")
        options = ["--config.file=config.yml", "--storage.path=.", "--cluster.listen-address="]
        with subprocess.Popen([program, *options, f"--web.listen-address={address}"], cwd=folder) as process:
            try:
                wait_for(lambda: process.poll() is not None or is_ready())
                assert process.poll() is None
                yield f"http://{address}"
            finally:
                process.terminate()


def firing(url):
    return httpx.get(f"{url}/api/v2/alerts", trust_env=False).raise_for_status().json()
