"""What the library raises, and warns with, when the trouble is in the data."""

import sys
import warnings


class DataError(ValueError):
    """The data cannot be analysed as they are. The message names the cause and where it is.

    Examples:
        >>> from ivcore import DataError, IntervalData
        >>> try:
        ...     IntervalData.from_bounds(lower=[[2.0]], upper=[[1.0]])
        ... except DataError:
        ...     print("the bounds are the wrong way round")
        the bounds are the wrong way round
    """


class DataWarning(UserWarning):
    """The analysis goes on, but its result needs care.

    Examples:
        >>> import warnings
        >>> from ivcore import DataWarning
        >>> warnings.simplefilter("error", DataWarning)  # to stop at the first
    """


def warn(message: str) -> None:
    """A `DataWarning` that points at the caller's line, however deep inside ivcore it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ivcore."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)
