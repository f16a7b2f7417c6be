"""`${NAME}` in a path or a URL.

The settings keep the text as it was written, and it is expanded where it is used. So no value is stored.
"""

import os
import re
from pathlib import Path

from _ivflow.errors import InputError

VARIABLE = re.compile(r"\$\{([A-Za-z_][A-Za-z0-9_]*)\}")


def expanded(text: str, key: str, folder: Path | None = None) -> str:
    """`text`, the setting `key`, with each `${NAME}` from the environment. Any other `$` stays.

    For a path, `folder` is where it starts. A file or folder that really has `${NAME}` in its name is meant.
    """

    def value(match: re.Match[str]) -> str:
        start = text[: match.end()] + text[match.end() :].partition("/")[0]
        if folder and os.path.lexists(folder / Path(start).expanduser()):
            return match[0]
        if not os.environ.get(match[1]):  # an empty value would turn ${DATA}/** into the whole disk
            state = "empty" if match[1] in os.environ else "not set"
            raise InputError(f"{key}: the environment variable {match[1]} is {state}")
        return os.environ[match[1]]

    return VARIABLE.sub(value, text)


def is_url(text: str) -> bool:
    return bool(re.match(r"[a-z][a-z0-9]+://", text))
