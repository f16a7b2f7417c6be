"""The `ivflow` command."""

import gc
import io
import os
import sys

from _ivflow.errors import IvflowError, of_the_system, plain_interrupts


def main() -> None:
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")  # or its idle threads spin on polars's cores
    # Otherwise each call into a library ends by waiting 5 ms for a thread that imports.
    sys.setswitchinterval(0.0002)
    gc.set_threshold(100_000)  # imports make many objects and little garbage
    try:
        _run_command()
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        # If Ctrl-C came inside an `exec`, as while a dataclass is made, CPython takes it for unhandled and
        # ends by the signal, whatever the status. The next `exec` makes it forget.
        exec("")
        gc.freeze()  # spares a last collection at exit


def _run_command() -> None:
    from ivflow._cli.commands import app
    from ivflow._cli.terminal import print_error

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # cron gives the C locale, where labels would not print
            stream.reconfigure(
                encoding="utf-8" if stream.encoding == "ascii" else None, errors="backslashreplace"
            )
    try:
        with plain_interrupts():
            app(prog_name="ivflow")
    except IvflowError as error:
        print_error(error)
        sys.exit(error.exit_status)
    except OSError as error:
        print_error(of_the_system(error))
        sys.exit(1)
    except Exception as error:
        if not isinstance(error, MemoryError) and "Out of Memory Error" not in str(error):  # DuckDB's words
            raise
        print_error(IvflowError("out of memory", "lower execution.memory_limit"))
        sys.exit(1)


if __name__ == "__main__":
    main()
