import subprocess
import sys

import pytest
from pydantic import BaseModel, model_serializer

from _ivflow.errors import plain_interrupts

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


def test_ctrl_c_inside_generated_code_ends_with_the_same_status(tmp_path):
    program = (
        "import ivflow.__main__ as m\nm._run_command = lambda: exec('raise KeyboardInterrupt')\nm.main()"
    )
    (tmp_path / "interrupted.py").write_text(program)
    assert subprocess.run([sys.executable, "-m", "interrupted"], cwd=tmp_path).returncode == 130


def test_ctrl_c_inside_a_librarys_callback_is_still_an_interruption():
    class Model(BaseModel):
        @model_serializer
        def interrupted(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), plain_interrupts():
        Model().model_dump()
