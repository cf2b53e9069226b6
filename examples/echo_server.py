"""Usage: echo_server.py PORT. The page and the WebSocket of browser-websocket.sh."""

import sys

from websockets.http11 import Request, Response
from websockets.sync.server import ServerConnection, serve

PAGE = """<!doctype html>
<script>
  const token = location.hash.slice(1);
  const protocols = token ? ["bearer." + encodeURIComponent(token)] : [];
  const socket = new WebSocket(`ws://${location.host}/echo`, protocols);
  socket.onopen = () => socket.send("hello");
  socket.onmessage = (event) => console.log(`result: [${event.data}]`);
  socket.onerror = () => console.log("result: [failed]");
</script>
"""


def serve_page(connection: ServerConnection, request: Request) -> Response | None:
    if request.path == "/echo":
        return None
    response = connection.respond(200, PAGE)
    del response.headers["Content-Type"]
    response.headers["Content-Type"] = "text/html"
    return response


def echo(connection: ServerConnection) -> None:
    assert connection.request is not None
    headers = connection.request.headers
    subject = headers["X-Capgate-Subject"]
    offered = headers.get("Sec-WebSocket-Protocol", "none")
    for message in connection:
        connection.send(f"{message!s} from {subject}, subprotocols: {offered}")


if __name__ == "__main__":
    with serve(echo, "127.0.0.1", int(sys.argv[1]), process_request=serve_page) as server:
        server.serve_forever()
