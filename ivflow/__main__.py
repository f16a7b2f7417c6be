"""The `ivflow` command."""

import io
import sys

from _ivflow.errors import IvflowError


def main() -> None:
    from ivflow._cli.commands import app
    from ivflow._cli.terminal import print_error

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # cron gives the C locale, where labels would not print
            stream.reconfigure(
                encoding="utf-8" if stream.encoding == "ascii" else None, errors="backslashreplace"
            )
    try:
        app(prog_name="ivflow")
    except IvflowError as error:
        print_error(error)
        sys.exit(error.exit_status)
    except OSError as error:
        print_error(IvflowError(str(error)))
        sys.exit(1)


if __name__ == "__main__":
    main()
