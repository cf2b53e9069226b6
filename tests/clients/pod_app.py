"""An app on the address in argv[1] that is healthy until there is a file named `sick`.

HTTP on 8080 and 8081, HTTPS on 8443, gRPC's health service on 9090, and a UDP echo on 8080.
"""

import socket
import ssl
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import grpc

HOST = sys.argv[1]
FAMILY = socket.AF_INET6 if ":" in HOST else socket.AF_INET


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        host, port = self.connection.getsockname()[:2]
        is_sick = Path("sick").exists() and self.path == "/healthz"
        self.send_response(302 if self.path == "/moved?$x" else 500 if is_sick else 200)
        self.send_header("Location", "healthz")
        self.end_headers()
        subject = self.headers["X-Capgate-Subject"]
        self.wfile.write(f"{subject} at {host.removeprefix('::ffff:')} {port}".encode())

    def log_message(self, *_):
        print(self.path, self.headers["X-Probe"], flush=True)


class Server(ThreadingHTTPServer):
    address_family = FAMILY

    def server_bind(self):  # the usual one looks up the host's name
        self.socket.bind(self.server_address)


def check(request, _):
    is_serving = request == b"\x0a\x05notes" and not Path("sick").exists()
    return b"\x08\x01" if is_serving else b"\x08\x02"


for port in (8080, 8081, 8443):
    server = Server((HOST, port), Handler)
    if port == 8443:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain("app.pem")
        server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever).start()

methods = {"Check": grpc.unary_unary_rpc_method_handler(check)}
health = grpc.method_handlers_generic_handler("grpc.health.v1.Health", methods)
rpc = grpc.server(ThreadPoolExecutor(2), [health])
rpc.add_insecure_port(f"[{HOST}]:9090" if ":" in HOST else f"{HOST}:9090")
rpc.start()

echo = socket.socket(FAMILY, socket.SOCK_DGRAM)
echo.bind((HOST, 8080))
print("serving", flush=True)
while True:
    data, sender = echo.recvfrom(100)
    print("datagram", data.decode(), flush=True)
