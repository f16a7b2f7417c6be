"""Turns what ivcore raises and warns into the pipeline's errors and stored warnings."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from _ivflow.errors import InputError
from ivcore import DataError, DataWarning


@contextmanager
def relayed(warn: Callable[[str], None]) -> Iterator[None]:
    with warnings.catch_warnings():
        show_others = warnings.showwarning
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = lambda message, category, *place: (
            warn(str(message))
            if issubclass(category, DataWarning)
            else show_others(message, category, *place)
        )
        try:
            yield
        except DataError as error:
            raise InputError(str(error)) from None
