import subprocess
import sys

import pytest

INTERRUPTED = """
import signal, sys

def interrupt(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        signal.raise_signal(signal.SIGINT)

sys.addaudithook(interrupt)
from ivflow.__main__ import main
main()
"""


@pytest.mark.parametrize("module", ["typer", "duckdb"])
def test_ctrl_c_while_a_library_loads_shows_no_traceback(finished, module):
    command = [sys.executable, "-c", INTERRUPTED.format(module=module), "runs"]
    done = subprocess.run(command, cwd=finished.folder, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (130, "")
