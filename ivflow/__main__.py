"""The `ivflow` command."""

import sys

from _ivflow.errors import IvflowError


def main() -> None:
    from ivflow._cli.commands import app
    from ivflow._cli.terminal import print_error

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
