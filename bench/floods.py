#!/usr/bin/env python3
"""Flood a sidecar in a container with a memory limit. If it dies, or does not recover, exit 1.

opaque     new opaque tokens, which the issuer calls active, on many connections
dpop       good DPoP proofs, each of which must be remembered
heads      large heads that never end
uploads    HTTP/2 uploads to an upstream that takes no connection
downloads  large replies that nobody reads
together   heads, uploads and downloads at once
unguarded  the same with limits.memory = "off", where the kernel must kill it

Needs Docker. The container runs the host's binary, with the host's libraries.
"""

import contextlib
import secrets
import socket
import subprocess
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from parts import Ground, Part, main
from processes import peak_mib, raise_open_file_limit
from proxies import capgate_binary, tool
from raw import PREFACE, frame, open_many, post, request, status_on
from settings import HOST, MIB, SCOPE
from sidecar import Sidecar, require, seconds_until
from tokens import HOLDER, issuer_of

PUBLIC_URL = "http://a"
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


def send_on_each(sidecar: Sidecar, stack: contextlib.ExitStack, count: int, message: bytes) -> None:
    for _ in range(count):
        with contextlib.suppress(OSError):
            open_many(stack, sidecar.site.port, 1)[0].sendall(message)


def heads(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    send_on_each(sidecar, stack, 8000, b"GET / HTTP/1.1\r\nA: " + b"x" * 60_000)
    return "8,000 heads of 60 kB"


def uploads(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    token, acknowledgement = sidecar.site.issuer.hot[0], frame(4, 1, 0)
    streams = range(1, 512, 2)
    # Every stream is admitted before any holds memory.
    opening = b"".join(post(stream, "/stalled", token) for stream in streams)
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
    return "4,096 uploads of 256 KiB"


def downloads(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    send_on_each(sidecar, stack, 3000, request(sidecar.site.issuer.hot[0], "GET /large"))
    return "3,000 replies of 1 MiB"


def together(sidecar: Sidecar, stack: contextlib.ExitStack) -> str:
    with ThreadPoolExecutor() as pool:
        floods = [pool.submit(flood, sidecar, stack) for flood in (heads, uploads, downloads)]
        return ", ".join(flood.result() for flood in floods)


@contextlib.contextmanager
def site(ground: Ground, issuer: str, more: Sequence[str] = ()) -> Iterator[Sidecar]:
    with socket.create_server((HOST, 0), backlog=0) as stalled:
        route = f"""[[route]]\npath = "/stalled"\nscope = "{SCOPE}"
            upstream = "http://{HOST}:{stalled.getsockname()[1]}"
            """
        settings = "\n".join([f'public_url = "{PUBLIC_URL}"', *more, route])
        sidecar = Sidecar.make(ground.root, ground.upstream_port, settings, issuer_of(issuer))
        sidecar.edit("workers = 1", "workers = 2")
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
                require(sidecar.revoke("a token's id"), "a revocation was not acknowledged")
            token = sidecar.site.issuer.mint()
            seconds = seconds_until("recovery", lambda: sidecar.serves(token), 90)
            yield (
                f"{flood.__name__}, {sent}: a peak of {peak_mib(pid):.0f} MiB under {args.mib};"
                f" a new token was served {seconds:.1f} s after the flood"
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
    floods = (opaque, dpop, heads, uploads, downloads, together)
    named = {flood.__name__: survives(flood) for flood in floods}
    main(__doc__, named | {"unguarded": unguarded}, {"mib": 128})
