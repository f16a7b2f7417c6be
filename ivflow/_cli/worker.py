"""A process that runs one monitor after another for `run --all`, so that they share its imports.

python -m ivflow._cli.worker DESCRIPTOR

Over that connection it gets a `Job`, or None to end, and answers with the exit status and the summary, or
with an error. In between it may ask for the Prefect server.
"""

import gc
import io
import signal
import sys
from contextlib import redirect_stdout, suppress
from importlib import import_module
from multiprocessing.connection import Connection

from _ivflow.errors import IvflowError, described, of_the_system, plain_interrupts
from _ivflow.flows.launch import SharedServer
from _ivflow.flows.observer import Observer
from _ivflow.flows.processes import stop_with_parent
from ivflow._cli.progress import Progress
from ivflow._cli.running import Job, run_one
from ivflow._cli.terminal import print_traceback

NEEDS_SERVER = "server"


class _ParentsServer(SharedServer):
    """The parent holds the server, so that it serves all workers and outlasts a crash."""

    def __init__(self, parent: Connection) -> None:
        super().__init__()
        self._parent = parent

    def start(self, observer: Observer) -> bool:
        if self.is_temporary is None:
            self._parent.send(NEEDS_SERVER)
            import_module("_ivflow.flows.pipeline")  # during the seconds that the server takes to start
            from _ivflow.flows.server import joining

            if isinstance(access := self._parent.recv(), IvflowError):
                raise access
            if access:
                self.enter_context(joining(access))
            self.is_temporary = bool(access)
        return self.is_temporary


def _outcome(job: Job, server: SharedServer) -> tuple[int, str] | IvflowError:
    try:
        with plain_interrupts(), redirect_stdout(io.StringIO()) as summary:
            return run_one(job, Progress(str(job.request.config)), server), summary.getvalue()
    except IvflowError as error:
        return error
    except OSError as error:
        return of_the_system(error)
    except Exception as error:
        return IvflowError(described(error))


def main(descriptor: str) -> None:
    gc.set_threshold(100_000)  # imports make many objects and little garbage
    signal.signal(signal.SIGINT, lambda number, frame: None)  # the parent gets Ctrl-C too, and stops us
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(1))
    sys.excepthook = print_traceback
    stop_with_parent()
    with Connection(int(descriptor)) as parent, _ParentsServer(parent) as server:
        while job := parent.recv():
            parent.send(_outcome(job, server))
    gc.freeze()  # spares a last collection at exit


if __name__ == "__main__":
    with suppress(KeyboardInterrupt, ConnectionError, EOFError):
        main(*sys.argv[1:])
