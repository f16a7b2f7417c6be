"""What the library raises, and warns with, when the trouble is in the data."""


class DataError(ValueError):
    """The data cannot be analysed as they are. The message names the cause and where it is."""


class DataWarning(UserWarning):
    """The analysis goes on, but its result needs care."""
