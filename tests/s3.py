"""moto's S3 on loopback, with a log of its requests and a way to interfere with them."""

import logging
import threading
from contextlib import contextmanager
from uuid import uuid4

from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request


class S3:
    def __init__(self):
        self.moto = create_backend_app("s3")
        self.requests = []
        self.interfere = None

    def __call__(self, environ, start_response):
        request = Request(environ)
        self.requests.append((request.method, request.path))
        application = self.interfere and self.interfere(request)
        return (application or self.moto)(environ, start_response)

    def start_afresh(self):
        self.bucket, self.interfere = uuid4().hex, None
        self.url = f"s3://{self.bucket}"
        self.backend.create_bucket(self.bucket, "us-east-1")
        self.requests.clear()

    @property
    def backend(self):
        return s3_backends[DEFAULT_ACCOUNT_ID]["aws"]

    def put(self, key, content):
        self.backend.put_object(self.bucket, key, content.encode() if isinstance(content, str) else content)

    def get(self, key):
        return self.backend.get_object(self.bucket, key).value

    def keys(self, method):
        """The objects that were asked for in this way since the last call."""
        found = [path.split("/", 2)[2:] for used, path in self.requests if used == method]
        self.requests.clear()
        return sorted(key for keys in found for key in keys if key)


@contextmanager
def serving():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, s3 := S3(), threaded=True)
    s3.endpoint = f"http://127.0.0.1:{server.port}"
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield s3
    finally:
        server.shutdown()
