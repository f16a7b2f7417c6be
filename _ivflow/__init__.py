"""The private layers of ivflow: `config`, `schemas`, `tasks` and `flows`.

They live at the top of the repository. A wheel installs them in here, where a user's own `config.py`
or `tasks.py` can neither shadow them nor be shadowed.
"""

from pathlib import Path

_here = Path(__file__).parent
if not (_here / "flows").is_dir():  # a checkout: the layers are beside this folder
    __path__.append(str(_here.parent))
