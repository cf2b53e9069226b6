#!/usr/bin/env python3
"""Flood a sidecar in a container with a memory limit. If it dies, or does not recover, exit 1.

opaque     new opaque tokens, which the issuer calls active, on many connections
dpop       good DPoP proofs, each of which must be remembered
heads      large heads that never end
hpack      HTTP/2 heads that repeat one header thousands of times, with no token
openings   one such head, unfinished, as the first bytes of each of many connections
uploads    HTTP/2 uploads to an upstream that takes no connection
downloads  large replies that nobody reads
windows    large replies from an HTTP/2 upstream, for which the client opens no window
together   heads, uploads and downloads at once
unguarded  the same with limits.memory = "off", where the kernel must kill it

Needs Docker. The container runs the host's binary, with the host's libraries.
"""

import contextlib
import secrets
import socket
import subprocess
import tempfile
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from parts import Ground, Part, main
from processes import free_port, get, peak_mib, raise_open_file_limit, running
from proxies import capgate_binary, nginx_argv, nginx_config, tool
from raw import PREFACE, frame, head, open_many, request, status_on
from settings import HOST, MIB, SCOPE
from sidecar import Sidecar, require, seconds_until
from tokens import HOLDER, issuer_of

PUBLIC_URL = "http://a"
# In HPACK: GET http://a/, a header that enters the table, and then 0xBE for each repeat of it.
REPEATS = b"\x82\x86\x84\x01\x01a" + b"\x40\x01a\x00" + b"\xbe" * 3800
Flood = Callable[[Sidecar, contextlib.ExitStack], str]


def docker(*arguments: str, stdin: bytes = b"") -> str:
    done = subprocess.run([tool("docker"), *arguments], input=stdin, capture_output=True)
    require(done.returncode == 0, done.stderr.decode())
    return done.stdout.decode().strip()


@contextlib.contextmanager
def contained(sidecar: Sidecar, mib: int) -> Iterator[str]:
    """Yields the container's name."""
    name = f"capgate-flood-{secrets.token_hex(4)}"
    shared = ["/usr", "/lib", "/lib64", str(Path(capgate_binary()).resolve())]
    options = [f"--volume={path}:{path}:ro" for path in shared]
    options += [f"--volume={sidecar.site.dir}:{sidecar.site.dir}", "--network=host"]
    options += [f"--memory={mib}m", f"--memory-swap={mib}m", f"--name={name}"]
    with contextlib.ExitStack() as stack:
        docker("import", "-", name, stdin=bytes(1024))
        stack.callback(docker, "rmi", name)
        stack.callback(docker, "rm", "--force", name)
        with sidecar.running([tool("docker"), "run", *options, name]):
            yield name


def answers(
    sidecar: Sidecar, stack: contextlib.ExitStack, next_request: Callable[[], bytes]
) -> str:
    """150,000 requests, 1,000 at a time."""
    held, counts = open_many(stack, sidecar.site.port, 1000), Counter[int | str]()
    for _ in range(150):
        for connection in held:
            with contextlib.suppress(OSError):
                connection.sendall(next_request())
        for index, connection in enumerate(held):
            try:
                counts[status_on(connection)] += 1
            except OSError:
                counts["closed"] += 1
                connection.close()
                [held[index]] = open_many(stack, sidecar.site.port, 1)
    require(counts[200] > 10_000, f"hardly any was served: {counts}")
    return f"answers {dict(counts)}"


def opaque(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    return answers(sidecar, stack, lambda: request(sidecar.site.issuer.mint() + "x" * 4000))


def dpop(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    def proved() -> bytes:
        token = secrets.choice(sidecar.site.issuer.bound)
        proof = HOLDER.proof(token, f"{PUBLIC_URL}/")
        return request(token, more=f"DPoP: {proof}\r\n").replace(b"Bearer", b"DPoP", 1)

    return answers(sidecar, stack, proved)


def send_on_each(sidecar: Sidecar, stack: contextlib.ExitStack, count: int, message: bytes) -> int:
    """Returns on how many connections all of it could be sent."""
    sent = 0
    for _ in range(count):
        with contextlib.suppress(OSError):
            open_many(stack, sidecar.site.port, 1)[0].sendall(message)
            sent += 1
    return sent


def heads(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    unfinished = b"GET / HTTP/1.1\r\nA: " + b"x" * 60_000
    return f"{send_on_each(sidecar, stack, 8000, unfinished)} heads of 60 kB"


def hpack(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    frames = b"".join(frame(1, 5, stream, REPEATS) for stream in range(1, 512, 2))
    with ThreadPoolExecutor(16) as pool:
        sent = pool.map(lambda _: send_on_each(sidecar, stack, 4, PREFACE + frames), range(16))
    return f"{256 * sum(sent)} heads of 3,800 headers"


def openings(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    held = open_many(stack, sidecar.site.port, 2000)
    for connection in held:
        with contextlib.suppress(OSError):
            connection.sendall(PREFACE + frame(1, 1, 1, REPEATS))
    return f"{len(held)} connections"


def windows(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    no_window, token = frame(4, 0, 0, (4).to_bytes(2) + bytes(4)), sidecar.site.issuer.hot[0]
    requests = b"".join(head(stream, "GET", "/h2/large", token) for stream in range(1, 512, 2))
    return f"{256 * send_on_each(sidecar, stack, 12, PREFACE + no_window + requests)} requests"


def uploads(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    token, acknowledgement = sidecar.site.issuer.hot[0], frame(4, 1, 0)
    streams = range(1, 512, 2)
    # Every stream is admitted before any holds memory.
    opening = b"".join(head(stream, "POST", "/stalled", token) for stream in streams)
    bodies = b"".join(frame(0, 0, stream, bytes(MIB // 64)) * 16 for stream in streams)
    held = []
    for _ in range(16):
        with contextlib.suppress(OSError):
            [connection] = open_many(stack, sidecar.site.port, 1)
            connection.sendall(PREFACE)
            connection.recv(MIB)
            connection.sendall(acknowledgement + opening)
            held.append(connection)
    for connection in held:
        with contextlib.suppress(OSError):
            connection.sendall(bodies)
    return f"{256 * len(held)} uploads begun"


def downloads(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    message = request(sidecar.site.issuer.hot[0], "GET /large")
    return f"{send_on_each(sidecar, stack, 3000, message)} requests for 1 MiB"


def together(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    with ThreadPoolExecutor() as pool:
        floods = [pool.submit(flood, sidecar, stack) for flood in (heads, uploads, downloads)]
        return ", ".join(flood.result() for flood in floods)


def accepts(port: int) -> bool:
    with socket.create_connection((HOST, port), 5):
        return True


@contextlib.contextmanager
def site(ground: Ground, issuer: str, more: Sequence[str] = ()) -> Iterator[Sidecar]:
    folder, port = Path(tempfile.mkdtemp(dir=ground.root)), free_port()
    http2 = f"server {{ listen {HOST}:{port} http2; location /h2/ {{ alias {ground.root}/; }} }}"
    with (
        socket.create_server((HOST, 0), backlog=0) as stalled,
        running(nginx_argv(nginx_config(folder, http2)), lambda: accepts(port)),
    ):
        route = f"""[[route]]\npath = "/stalled"\nscope = "{SCOPE}"
            upstream = "http://{HOST}:{stalled.getsockname()[1]}"
            [[route]]\npath = "/h2/large"\nscope = "{SCOPE}"\nupstream = "h2c://{HOST}:{port}"
            """
        settings = "\n".join([f'public_url = "{PUBLIC_URL}"', *more, route])
        sidecar = Sidecar.make(ground.root, ground.upstream_port, settings, issuer_of(issuer))
        sidecar.edit("workers = 1", "workers = 4")
        yield sidecar


def survives(flood: Flood) -> Part:
    def part(ground: Ground, args: Namespace) -> Iterator[str]:
        issuer = "opaque" if flood is opaque else "ES256"
        with site(ground, issuer) as sidecar, contained(sidecar, args.mib) as name:
            pid = int(docker("inspect", "--format={{.State.Pid}}", name))
            with contextlib.ExitStack() as stack:
                sent = flood(sidecar, stack)
                time.sleep(2)
                is_running = docker("inspect", "--format={{.State.Running}}", name) == "true"
                require(is_running, "the sidecar was killed")
                require(sidecar.revoke("some-id"), "a revocation was not acknowledged")
            metrics = get(sidecar.admin_port, path="/metrics")[1]
            resets = int(metrics.partition("\ncapgate_memory_resets_total ")[2].split()[0])
            was_felt = resets or 'reason="unavailable"' in metrics or flood in (opaque, dpop)
            require(was_felt, "the flood did not reach a limit")
            token = sidecar.site.issuer.mint()
            seconds = seconds_until("recovery", lambda: sidecar.serves(token), 90)
            yield (
                f"{flood.__name__}, {sent}: a peak of {peak_mib(pid):.0f} MiB under {args.mib};"
                f" {resets} resets; a new token was served {seconds:.1f} s after the flood"
            )

    return part


def unguarded(ground: Ground, args: Namespace) -> Iterator[str]:
    """Shows that the floods are large enough to prove something."""
    with (
        site(ground, "ES256", ['limits.memory = "off"']) as sidecar,
        contained(sidecar, args.mib) as name,
        contextlib.ExitStack() as stack,
    ):
        together(sidecar, stack)
        was_killed = "--format={{.State.OOMKilled}}"
        seconds_until("the kill", lambda: docker("inspect", was_killed, name) == "true")
    yield f"unguarded: killed at {args.mib} MiB"


if __name__ == "__main__":
    raise_open_file_limit()
    floods = (opaque, dpop, heads, hpack, openings, uploads, downloads, windows, together)
    named = {flood.__name__: survives(flood) for flood in floods}
    main(__doc__, named | {"unguarded": unguarded}, {"mib": 128})
