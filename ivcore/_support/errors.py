"""What the library raises, and warns with, when the trouble is in the data."""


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
