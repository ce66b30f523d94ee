"""moto's S3 on loopback, behind a middleware that records requests and can fail or deny them."""

import itertools
import logging
import threading
from contextlib import contextmanager
from typing import NamedTuple
from urllib.parse import parse_qs

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wsgi import get_input_stream

_OURS = "test-client"  # the user agent of the test's own client, which is let through unrecorded
_CODES = {400: "ExpiredToken", 403: "AccessDenied", 500: "InternalError", 503: "SlowDown"}
CUT = "cut"  # a fault: the connection ends halfway through the answer


class Request(NamedTuple):
    action: str  # as IAM names it
    method: str
    bucket: str
    key: str  # for a listing, the prefix
    authorization: str


def _request(environ):
    path = environ["PATH_INFO"].encode("latin-1").decode()
    bucket, _, key = path.lstrip("/").partition("/")
    method, query = environ["REQUEST_METHOD"], parse_qs(environ["QUERY_STRING"])
    if not key:
        action = "CreateBucket" if method == "PUT" else "ListBucket"
        key = query.get("prefix", [""])[0]
    else:
        action = {"GET": "GetObject", "HEAD": "GetObject", "DELETE": "DeleteObject"}.get(method)
    authorization = environ.get("HTTP_AUTHORIZATION", "")
    return Request(action or "PutObject", method, bucket, key, authorization)


class Server:
    """`fault` takes each request, and gives an HTTP status, `CUT`, or None to let it through."""

    def __init__(self):
        self.requests, self.faults, self.fault = [], 0, None
        self._moto = DomainDispatcherApplication(create_backend_app)
        self._numbers = itertools.count()
        self._lock = threading.Lock()
        self.http = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.url = f"http://127.0.0.1:{self.http.server_port}"

    @property
    def environment(self):
        """Under which AWS's libraries talk to this server, and to nothing else."""
        return {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": "/dev/null",
            "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
            "NO_PROXY": "127.0.0.1",
        }

    def new_bucket(self):
        self.requests, self.faults, self.fault = [], 0, None
        return Bucket(self, f"bucket-{next(self._numbers)}")

    def client(self, service):
        config = boto3.session.Config(user_agent=_OURS, proxies={})
        keys = {"aws_access_key_id": "testing", "aws_secret_access_key": "testing"}
        return boto3.client(service, "us-east-1", endpoint_url=self.url, config=config, **keys)

    def _serve(self, environ, start_response):
        fault = None
        if not environ.get("HTTP_USER_AGENT", "").startswith(_OURS):
            with self._lock:
                self.requests.append(request := _request(environ))
                fault = self.fault and self.fault(request)
                self.faults += bool(fault)
        if not fault:
            return self._moto(environ, start_response)
        if fault == CUT:
            body = b"".join(self._moto(environ, start_response))
            return [body[: len(body) // 2]]
        get_input_stream(environ).read()
        body = f"<Error><Code>{_CODES[fault]}</Code><Message>Injected.</Message></Error>".encode()
        headers = [("Content-Type", "application/xml"), ("Content-Length", str(len(body)))]
        start_response(f"{fault} Injected", headers)
        return [] if request.method == "HEAD" else [body]


class Bucket:
    """Its own methods go through boto3, and meet no fault."""

    def __init__(self, server, name):
        self.server, self.name, self.uri = server, name, f"s3://{name}"
        self._s3 = server.client("s3")
        self._s3.create_bucket(Bucket=name)

    def put(self, key, content):
        self._s3.put_object(Bucket=self.name, Key=key, Body=content)
        return f"{self.uri}/{key}"

    def get(self, key):
        return self._s3.get_object(Bucket=self.name, Key=key)["Body"].read()

    def files(self, prefix=""):
        """The keys of the objects that are not empty."""
        listing = self._s3.list_objects_v2(Bucket=self.name, Prefix=prefix)
        return [each["Key"] for each in listing.get("Contents", ()) if each["Size"]]

    def download(self, prefix, folder):
        for key in self.files(prefix):
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            (folder / key).write_bytes(self.get(key))
        return folder / prefix

    def allow_only(self, prefix, *actions):
        """As a policy for one prefix does. Without ListBucket on all, a missing key is denied."""

        def fault(request):
            allowed = request.action in actions and request.key.startswith(prefix)
            missing = request.action == "GetObject" and not self._exists(request.key)
            return 403 if missing or not allowed else None

        self.server.fault = fault

    def _exists(self, key):
        listing = self._s3.list_objects_v2(Bucket=self.name, Prefix=key)
        return any(each["Key"] == key for each in listing.get("Contents", ()))


@contextmanager
def running():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    thread = threading.Thread(target=server.http.serve_forever, args=[0.05], daemon=True)
    thread.start()
    try:
        yield server
    finally:
        server.http.shutdown()
        thread.join()
