"""A project's name on a Prefect server."""

import hashlib
import os
import re
import socket
from pathlib import Path

from _ivflow.config.loading import DEFAULT_CONFIG


def project_name(config: Path) -> str:
    """The config's folder, its own name unless that is the default, and a hash that tells namesakes apart.

    It has only the characters that Prefect allows in an artifact's key.
    """
    folder = config.absolute().parent.resolve()
    digest = hashlib.sha256(os.fsencode(f"{socket.gethostname()}:{folder / config.name}")).hexdigest()
    name = folder.name if config.name == DEFAULT_CONFIG else f"{folder.name} {config.stem}"
    return "-".join([*re.findall("[a-z0-9]+", name.lower()), digest[:8]])
