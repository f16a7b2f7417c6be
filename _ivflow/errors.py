"""The errors that reach a user: a cause and a place, then the fix."""

import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class IvflowError(Exception):
    """A run or command failed. `hint` says what to do about it.

    Examples:
        >>> import ivflow
        >>> try:
        ...     ivflow.sql("from nowhere")
        ... except ivflow.IvflowError as error:
        ...     print("nowhere" in error.message)
        True
    """

    exit_status = 1

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message, hint)
        self.message = message
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.message}\n  {self.hint}" if self.hint else self.message


class InputError(IvflowError):
    """The usage, config or data is wrong; trying again will not help.

    Examples:
        >>> import ivflow
        >>> try:
        ...     ivflow.run(only="detec", direct=True)
        ... except ivflow.InputError as error:
        ...     print(error.hint)
        did you mean "detect"?
    """

    exit_status = 2


class TransientError(IvflowError):
    """A fault that may pass, such as a locked database or a file that is being written.

    Examples:
        >>> import time
        >>> import ivflow
        >>> try:
        ...     result = ivflow.run(direct=True)
        ... except ivflow.TransientError:
        ...     time.sleep(60)
        ...     result = ivflow.run(direct=True)
    """


class DamageError(IvflowError):
    """A stored file is not as it was written."""

    @classmethod
    def of(cls, path: object) -> "DamageError":
        return cls(f"the stored file {path} is damaged", "`ivflow check` says how to mend it")


def described(error: Exception) -> str:
    """The cause, with its class unless it is one of ours."""
    return error.message if isinstance(error, IvflowError) else f"{type(error).__name__}: {error}"


def of_the_system(error: OSError) -> IvflowError:
    """An error of the operating system, without its number."""
    place = error.filename or "the output"
    if error.errno == errno.EROFS:
        hint = "mount it for writing, or use a path elsewhere"
        return IvflowError(f"cannot write {place}: the file system is read-only", hint)
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return IvflowError(f"cannot write {place}: the disk is full", "free some space and try again")
    return IvflowError(f"{error.filename}: {error.strerror}" if error.filename else str(error))


def suggest(name: str, known: Iterable[str], what: str = "choices") -> str:
    """A hint with the known name nearest to `name`, or else the first few of them."""
    names = {option.casefold(): option for option in known}
    if near := get_close_matches(name.casefold(), names, n=1):
        return f'did you mean "{names[near[0]]}"?'
    return f"the {what} are: {listed(names.values(), 12)}" if names else ""


def listed(names: Iterable[object], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    every = [str(name) for name in names]
    more = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more


def counted(number: int, noun: str) -> str:
    """`1 record`, `2,000 records`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """DuckDB and pydantic turn Ctrl-C or a request to stop into errors, which would pass for faults."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        is_wrapped = isinstance(error.__cause__, KeyboardInterrupt) or ": KeyboardInterrupt:" in str(error)
        if is_wrapped or str(error) == "Query interrupted":
            raise KeyboardInterrupt from None
        raise
