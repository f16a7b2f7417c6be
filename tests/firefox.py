"""Drives the system's Firefox by WebDriver BiDi, which it speaks without a driver program.

Playwright needs a patched Firefox, or commands that the extended support release lacks.
"""

import json
import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from itertools import count

from websockets.sync.client import connect

from tests.needs import lacking

# Nothing runs in the background, and Firefox has no way to find a host.
OFFLINE = {
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "app.normandy.enabled": False,
    "app.update.disabledForTesting": True,
    "browser.newtabpage.enabled": False,
    "browser.region.network.url": "",
    "browser.safebrowsing.update.enabled": False,
    "browser.startup.page": 0,
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "datareporting.usage.uploadEnabled": False,
    "dom.push.connection.enabled": False,
    "extensions.systemAddon.update.enabled": False,
    "extensions.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "services.settings.server": "data:,#remote-settings-dummy/v1",
    "toolkit.telemetry.enabled": False,
    "toolkit.telemetry.unified": False,
}
# Without the first, a released Firefox ignores the preference services.settings.server.
ENVIRONMENT = {"MOZ_REMOTE_SETTINGS_DEVTOOLS": "1", "MOZ_CRASHREPORTER_DISABLE": "1"}
KEYS = {"Tab": "\ue004", "Enter": "\ue006", "PageDown": "\ue00f", "Home": "\ue011", "ArrowLeft": "\ue012"}
PATIENCE = 60  # seconds


class Tab:
    def __init__(self, socket):
        self.socket, self.numbers, self.errors = socket, count(), []
        self.send("session.new", capabilities={})
        self.send("session.subscribe", events=["log.entryAdded"])
        self.context = self.send("browsingContext.create", type="tab")["context"]

    def send(self, method, **parameters):
        number = next(self.numbers)
        self.socket.send(json.dumps({"id": number, "method": method, "params": parameters}))
        while (message := json.loads(self.socket.recv(PATIENCE))).get("id") != number:
            if message["params"]["level"] == "error":
                self.errors.append(message["params"]["text"])
        assert message["type"] == "success", message
        return message["result"]

    def command(self, name, **parameters):
        return self.send(f"browsingContext.{name}", context=self.context, **parameters)

    def visit(self, address):
        for url in ("about:blank", address):
            self.command("navigate", url=url, wait="complete")
        self.wait_for("history.state")

    def evaluate(self, expression):
        script = f"(async () => JSON.stringify(await ({expression}) ?? null))()"
        answer = self.send(
            "script.evaluate", expression=script, target={"context": self.context}, awaitPromise=True
        )
        assert answer["type"] == "success", answer["exceptionDetails"]["text"]
        return json.loads(answer["result"]["value"])

    def wait_for(self, condition):
        self.evaluate(f"""new Promise((resolve, reject) => {{
            const look = () => ({condition}) ? resolve() : setTimeout(look, 20);
            look();
            setTimeout(() => reject(new Error({json.dumps(condition)})), {PATIENCE * 500});
        }})""")

    def press(self, *keys):
        actions = [{"type": kind, "value": KEYS[key]} for key in keys for kind in ("keyDown", "keyUp")]
        source = {"type": "key", "id": "keyboard", "actions": actions}
        self.send("input.performActions", context=self.context, actions=[source])


@contextmanager
def firefox(profile, preferences):
    """A tab, which must log no error. `profile` is an empty folder."""
    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        lacking("firefox", "Firefox is not on the PATH; install the package firefox-esr")
    settings = (f"user_pref({json.dumps(pair)[1:-1]});\n" for pair in (OFFLINE | preferences).items())
    (profile / "user.js").write_text("".join(settings))
    command = [program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port=0"]
    environment = os.environ | ENVIRONMENT | {"HOME": str(profile)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
        try:
            address = next(filter(None, (re.search(r"ws://\S+", line) for line in process.stderr)))[0]
            with connect(f"{address}/session", proxy=None, max_size=None) as socket:
                yield (tab := Tab(socket))
                assert tab.errors == []
        finally:
            process.terminate()
