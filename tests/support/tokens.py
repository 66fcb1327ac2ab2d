"""An OAuth token server on loopback, for the client credentials grant. Its tokens are unsigned JWTs."""

import json
import ssl
import threading
import time
from base64 import b64decode, urlsafe_b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote_plus

CLIENT_ID = "north:sampler"
SECRET = "s3cret +/%:ü"


def jwt(**claims):
    parts = (urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") for part in ({"alg": "none"}, claims))
    return "{}.{}.".format(*parts)


class TokenServer(ThreadingHTTPServer):
    """`status` and `answer` replace what it would say. `tls` is a certificate and its key."""

    def __init__(self, life=3600, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.life, self.status, self.answer, self.forms, self.issued = life, 200, None, [], []
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}/token"
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*tls)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=[0.01]).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def reply(self, login, form):
        self.forms.append(form)
        if self.status != 200 or self.answer is not None:
            return self.status, self.answer or b""
        if login != [CLIENT_ID, SECRET] or form["grant_type"] != "client_credentials":
            return 401, {"error": "invalid_client", "error_description": f"no client has the secret {login[1]}"}
        self.issued.append(jwt(sub=CLIENT_ID, scope=form.get("scope", ""), exp=time.time() + self.life))
        return 200, {"access_token": self.issued[-1], "token_type": "Bearer", "expires_in": self.life}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        login = b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode().split(":")
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        status, answer = self.server.reply(list(map(unquote_plus, login)), form)
        body = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
