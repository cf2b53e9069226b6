"""Starts servers, and reads what they use."""

import contextlib
import http.client
import itertools
import os
import random
import resource
import signal
import socket
import ssl
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from settings import BODY, HOST, PORTS, BenchError

# Each is handed out once before any comes again, since a caller may not bind it at once.
UNUSED_PORTS = itertools.cycle(random.sample(PORTS, len(PORTS)))


def free_port() -> int:
    for port in itertools.islice(UNUSED_PORTS, len(PORTS)):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            return port
    raise BenchError(f"no free port in {PORTS}")


@contextlib.contextmanager
def pinned(core: int) -> Iterator[None]:
    """Run this process, and whatever it starts meanwhile, on one core."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def connect(port: int, is_tls: bool = False) -> http.client.HTTPConnection:
    if not is_tls:
        return http.client.HTTPConnection(HOST, port, timeout=10)
    trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    trusting.check_hostname, trusting.verify_mode = False, ssl.CERT_NONE
    return http.client.HTTPSConnection(HOST, port, timeout=10, context=trusting)


def get(
    port: int, token: str | None = None, path: str = "/", is_tls: bool = False
) -> tuple[int, str]:
    with contextlib.closing(connect(port, is_tls)) as connection:
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


@contextlib.contextmanager
def running(argv: list[str], is_ready: Callable[[], bool]) -> Iterator[tuple[int, float]]:
    """Run a server; yield its pid and the seconds from its start until it was ready."""

    def answers() -> bool:
        try:
            return is_ready()
        except OSError:
            return False

    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen(argv, stdout=log, stderr=log, start_new_session=True)
        try:
            while not answers():
                waited = time.perf_counter() - started
                if process.poll() is not None or waited > 30:
                    log.seek(0)
                    raise BenchError(f"{argv[0]} never answered 200:\n{log.read()}")
                time.sleep(max(0.0005, waited / 100))
            yield process.pid, time.perf_counter() - started
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)  # the group holds only what we started
                process.wait()


def serving(
    argv: list[str], cores: Sequence[int], port: int, token: str | None = None, is_tls: bool = False
) -> contextlib.AbstractContextManager[tuple[int, float]]:
    """As `running`, on these cores, and ready at the first 200."""
    on_cores = ["taskset", "-c", ",".join(map(str, cores)), *argv]
    return running(on_cores, lambda: get(port, token, is_tls=is_tls) == (200, BODY))


def redis(
    program: str, port: int, folder: Path, *options: str
) -> contextlib.AbstractContextManager[tuple[int, float]]:
    def answers() -> bool:
        with socket.create_connection((HOST, port), 5) as connection:
            connection.sendall(b"PING\r\n")
            return connection.recv(16) == b"+PONG\r\n"

    place = ["--bind", HOST, "--port", str(port), "--dir", str(folder)]
    return running([program, *place, "--save", "", *options], answers)


def process_tree(pid: int) -> list[int]:
    parents = {}
    for entry in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError):  # it has just exited
            parents[int(entry)] = int(stat_fields(int(entry))[1])
    tree = [pid]
    for member in tree:
        tree.extend(child for child, parent in parents.items() if parent == member)
    return tree


def stat_fields(pid: int) -> list[str]:
    """The fields of /proc/PID/stat that follow the command name."""
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def cpu_seconds(pids: Sequence[int]) -> tuple[float, float]:
    """User and system time, summed over processes and their threads."""
    stats = [stat_fields(pid) for pid in pids]
    hertz = os.sysconf("SC_CLK_TCK")
    return sum(int(s[11]) for s in stats) / hertz, sum(int(s[12]) for s in stats) / hertz


def rss_mib(pids: Sequence[int]) -> float:
    """Summed over processes, so pages that nginx's master and worker share count twice."""
    pages = sum(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in pids)
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def private_mib(pids: Sequence[int]) -> float:
    """Resident memory that no file backs: what each further process adds, such as its heap.

    The rest is mostly code, which processes share and which the kernel can drop and read again.
    """
    stats = [Path(f"/proc/{pid}/statm").read_text().split() for pid in pids]
    pages = sum(int(resident) - int(shared) for _, resident, shared, *_ in stats)
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20


def peak_mib(pid: int) -> float:
    """The most that has ever been resident."""
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def raise_open_file_limit() -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def upstream_requests(port: int) -> int:
    return int(get(port, path="/status")[1].splitlines()[2].split()[2])
