"""Sends a message to a destination: an Apprise URL, held in an environment variable.

Apprise runs in a process of its own, for two reasons. It and urllib3 log URLs with their secrets. And their
time-outs apply to each read, so a server that sends a byte now and then could hold a thread for ever.
"""

import json
import os
import pickle
import signal
import subprocess
import sys

from _ivflow.flows.alerting.message import Message

TIMEOUT = 30  # seconds, for all of one `send`


def send(variable: str, message: Message) -> str | None:
    """None if the destination took the message, else a short cause that holds no part of the URL."""
    if not os.environ.get(variable, "").strip():
        return "the variable is not set"
    # -P keeps the user's own modules, in the current folder, off the import path.
    command = [sys.executable, "-P", "-m", "_ivflow.flows.alerting.apprise_process", variable, str(TIMEOUT)]
    try:
        process = subprocess.run(command, input=pickle.dumps(message), capture_output=True, check=False)
        if process.stdout:
            return json.loads(process.stdout) or None
    except Exception as error:
        return f"could not send ({type(error).__name__})"
    if process.returncode == -signal.SIGALRM:
        return f"no answer in {TIMEOUT} s"
    return f"the sending process ended with status {process.returncode}"
