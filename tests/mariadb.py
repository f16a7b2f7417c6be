"""A throw-away MariaDB server on loopback, with its own socket and data folder."""

import getpass
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from tests.needs import lacking
from tests.postgres import PASSWORD
from tests.support import free_port, wait_for


@contextmanager
def server():
    """Yields the URL, and a cursor with every right. The server's clock is nine hours ahead of UTC."""
    program = shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program or not find_spec("pymysql"):
        lacking("mariadb", "needs MariaDB's server (Debian: mariadb-server) and PyMySQL")
    import pymysql

    with tempfile.TemporaryDirectory(prefix="ivflow-mariadb-") as folder:
        port, log = free_port(), Path(folder, "log")
        Path(folder, "data").mkdir()
        options = ["--no-defaults", f"--datadir={folder}/data", f"--tmpdir={folder}"]
        options += ["--innodb-log-file-size=4M", "--innodb-buffer-pool-size=16M", "--skip-name-resolve"]
        install = ["mariadb-install-db", *options, "--auth-root-authentication-method=normal"]
        subprocess.run([*install, "--skip-test-db"], check=True, capture_output=True, timeout=120)
        options += [f"--user={getpass.getuser()}", f"--socket={folder}/socket", f"--log-error={log}"]
        options += ["--bind-address=127.0.0.1", f"--port={port}", "--default-time-zone=+09:00"]
        request = (
            f"req -x509 -newkey rsa:2048 -nodes -subj /CN=db.example -keyout {folder}/key -out {folder}/cert"
        )
        subprocess.run(["openssl", *request.split()], check=True, capture_output=True)
        options += [f"--ssl-cert={folder}/cert", f"--ssl-key={folder}/key"]
        process = subprocess.Popen([program, *options], stderr=subprocess.DEVNULL)

        def connected():
            assert process.poll() is None, log.read_text()
            with suppress(pymysql.OperationalError):
                return pymysql.connect(unix_socket=f"{folder}/socket", user="root", autocommit=True)

        try:
            with wait_for(connected) as root, root.cursor() as cursor:
                cursor.execute("CREATE DATABASE shop CHARACTER SET utf8mb4")
                cursor.execute("GRANT ALL ON *.* TO analyst@'127.0.0.1' IDENTIFIED BY %s", [PASSWORD])
                root.select_db("shop")
                yield f"mysql://analyst@127.0.0.1:{port}/shop", cursor
        finally:
            process.kill()
            process.wait()
