"""HTTP on bare sockets, for what a client library would not send."""

import contextlib
import http.client
import socket

from settings import HOST


def request(token: str, line: str = "GET /", more: str = "") -> bytes:
    return f"{line} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\n{more}\r\n".encode()


def status_on(connection: socket.socket) -> int:
    with contextlib.closing(http.client.HTTPResponse(connection)) as response:
        response.begin()
        response.read()
        return response.status


def open_many(stack: contextlib.ExitStack, port: int, count: int) -> list[socket.socket]:
    return [stack.enter_context(socket.create_connection((HOST, port), 10)) for _ in range(count)]


def frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


# With an empty SETTINGS frame.
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 0, 0)


def head(stream: int, method: str, path: str, token: str) -> bytes:
    """The HEADERS frame of an HTTP/2 GET, or of a POST whose body is to come."""

    def field(static_name: bytes, value: str) -> bytes:
        extra = len(value) - 127
        length = [len(value)] if extra < 0 else [127, 128 | extra % 128, extra // 128]
        return static_name + bytes(length) + value.encode()

    # In HPACK: the method, http, the path, the host and Authorization.
    block = field(b"\x02", method) + b"\x86" + field(b"\x04", path) + field(b"\x01", "a")
    flags = 5 if method == "GET" else 4
    return frame(1, flags, stream, block + field(b"\x0f\x08", f"Bearer {token}"))
