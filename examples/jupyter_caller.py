"""Usage: jupyter_caller.py URL TOKEN. Runs code on a kernel's WebSocket, then revokes the token."""

import json
import subprocess
import sys
from uuid import uuid4

from websockets.exceptions import ConnectionClosedError
from websockets.sync.client import ClientConnection, connect

TIMEOUT = 60


def evaluate(socket: ClientConnection, code: str) -> str:
    request = uuid4().hex
    message = {
        "channel": "shell",
        "header": {"msg_id": request, "msg_type": "execute_request", "version": "5.3"},
        "parent_header": {},
        "metadata": {},
        "content": {"code": code, "silent": False},
    }
    socket.send(json.dumps(message))
    while True:
        reply = json.loads(socket.recv(TIMEOUT))
        if reply["msg_type"] == "execute_result" and reply["parent_header"]["msg_id"] == request:
            return str(reply["content"]["data"]["text/plain"])


def main(url: str, token: str) -> None:
    headers = {"Authorization": f"token {token}"}
    with connect(url, additional_headers=headers, proxy=None, open_timeout=TIMEOUT) as socket:
        assert socket.response is not None
        if "Set-Cookie" in socket.response.headers:
            sys.exit("the handshake set a cookie")
        if (answer := evaluate(socket, "6 * 7")) != "42":
            sys.exit(f"the kernel answered {answer}")
        print("6 * 7 over the kernel's WebSocket:", answer, flush=True)

        subprocess.run(["capgate", "revoke", "-"], input=token, text=True, check=True)
        try:
            while True:
                socket.recv(TIMEOUT)
        except ConnectionClosedError:
            print("the open WebSocket: cut")


if __name__ == "__main__":
    main(*sys.argv[1:])
