"""A project's name on a Prefect server."""

import hashlib
import os
import re
import socket
from pathlib import Path


def project_name(config: Path) -> str:
    """The name of the config's folder, then a hash that tells projects in folders of one name apart.

    It has only the characters that Prefect allows in an artifact's key.
    """
    folder = config.absolute().parent.resolve()
    digest = hashlib.sha256(os.fsencode(f"{socket.gethostname()}:{folder / config.name}")).hexdigest()
    return "-".join([*re.findall("[a-z0-9]+", folder.name.lower()), digest[:8]])
