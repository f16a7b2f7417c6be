from contextlib import suppress

import pytest

from tests.support import prefect_history, prefect_server


@pytest.fixture(scope="package")
def api(tmp_path_factory):
    home = tmp_path_factory.mktemp("server")
    with suppress(ValueError), prefect_history() as history:  # if there is one: copying beats migrating
        history.execute("VACUUM INTO ?", [str(home / "prefect.db")])
    with prefect_server(home) as address:
        yield address
