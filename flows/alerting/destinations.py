"""Sends to a destination: a URL, held in an environment variable.

The sending is done in a process of its own, for two reasons. Apprise, urllib3 and HTTPX log URLs with their
secrets. And their time-outs apply to each read, so a server that sends a byte now and then could hold
a thread for ever.
"""

import json
import os
import pickle
import signal
import subprocess
import sys

from _ivflow.flows.alerting.message import Message
from _ivflow.flows.alerting.sending import Outcome

TIMEOUT = 30  # seconds, for the answer to one message


def send(variable: str, message: Message) -> Outcome:
    """To an Apprise URL."""
    return _run("apprise_process", variable, message, 1)[0]


def post(variable: str, bodies: list[str], path: str = "") -> list[Outcome]:
    """Each body of JSON in turn, to a plain URL. `path` is added to that, unless it ends so already."""
    return _run("http_process", variable, (path, bodies), len(bodies))


def _run(module: str, variable: str, job: object, count: int) -> list[Outcome]:
    if not os.environ.get(variable, "").strip():
        return [Outcome("the variable is not set")] * count
    # -P keeps the user's own modules, in the current folder, off the import path.
    command = [sys.executable, "-P", "-m", f"_ivflow.flows.alerting.{module}", variable, str(TIMEOUT)]
    try:
        process = subprocess.run(command, input=pickle.dumps(job), capture_output=True, check=False)
        outcomes = [Outcome(**json.loads(line)) for line in process.stdout.splitlines()]
    except Exception as error:
        return [Outcome(f"could not send ({type(error).__name__})")] * count
    if process.returncode == -signal.SIGALRM:
        rest = Outcome(f"no answer in {TIMEOUT} s")
    elif process.returncode == 0 and outcomes and outcomes[-1].error:
        rest = outcomes[-1]
    else:
        rest = Outcome(f"the sending process ended with status {process.returncode}")
    return (outcomes + [rest] * count)[:count]
