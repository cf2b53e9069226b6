"""`serve`: a WebSocket echo server. `call ADDRESS TOKEN`: calls it, and prints what happens."""

import sys

from websockets.exceptions import ConnectionClosed
from websockets.sync import client, server


def echo(connection):
    try:
        for message in connection:
            connection.send(message)
    except ConnectionClosed:
        print("stream over", flush=True)


def serve():
    with server.serve(echo, "127.0.0.1", 0) as listening:
        print(f'{{"port": {listening.socket.getsockname()[1]}}}', flush=True)
        listening.serve_forever()


def call(address, token):
    headers = {"Authorization": f"Bearer {token}"}
    with client.connect(f"ws://{address}/chat", additional_headers=headers, proxy=None) as socket:
        socket.send("x" * 300_000)
        print("echoed", len(socket.recv()), flush=True)
        try:
            socket.recv()
        except ConnectionClosed:
            print("closed", flush=True)


{"serve": serve, "call": call}[sys.argv[1]](*sys.argv[2:])
