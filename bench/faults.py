#!/usr/bin/env python3
"""Break what a sidecar stands on while it is under load. Any wrong allow or loss exits 1.

kill       kill -9 at a random moment, over and over
expiry     kill -9 until revocations have ended and been dropped; then the clock goes back
full       state_dir's disk is full (needs root, for a loop mount)
read-only  state_dir's disk refuses every write (needs root)
failed     its file system turns itself read-only (needs root)
clock      the clock steps back and forward (needs libfaketime)
redis      Redis is killed and comes back
upstream   the upstream is killed and comes back
reload     good and broken configurations in turn
"""

import contextlib
import http.client
import os
import random
import subprocess
import time
import uuid
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import processes
from load import Load
from parts import Ground, main
from proxies import tool, write
from settings import CONNECTIONS, HOST, MIB, SCOPE
from sidecar import ISSUER, Sidecar, require
from traffic import Traffic, mint

AUDITED = "audit.allowed = true"
FAULT_SECONDS = 7  # longer than a round of the sidecar's housekeeping
Fault = Callable[[], contextlib.AbstractContextManager[object]]


def kill(ground: Ground, args: Namespace) -> Iterator[str]:
    sidecar, checked = ground.sidecar(AUDITED), 0
    traffic = Traffic(sidecar)
    for number in range(args.rounds):
        with contextlib.ExitStack() as process:
            process.enter_context(sidecar.running())
            traffic.check_revocations(checked)
            checked = len(traffic.revoked)
            with traffic.going(may_die=True):
                time.sleep(random.uniform(0.02, 0.4))
                process.close()
        if number % 10 == 0:
            traffic.check_audit()
    with sidecar.running():
        yield f"kill -9, {args.rounds} rounds: {traffic.check_all(ground.root / 'delivered')}"


def expiry(ground: Ground, _: Namespace) -> Iterator[str]:
    """Records are dropped only after minutes of running, so this takes about ten."""
    sidecar, revoked, lasting = ground.sidecar(), list[str](), list[str]()
    kills, dropped, give_up = 0, 0, time.monotonic() + 1200

    def revoke_until_killed() -> None:
        with contextlib.suppress(OSError, http.client.HTTPException):
            while True:
                for tokens, seconds_left in ((revoked, 2), (lasting, 6_000)):
                    token = mint(str(uuid.uuid4()), seconds_left=seconds_left)
                    require(sidecar.revoke(token), "a revocation was not acknowledged")
                    tokens.append(token)
                time.sleep(random.uniform(0, 0.1))

    while dropped < 2000:
        require(time.monotonic() < give_up, f"only {dropped} ended revocations were dropped")
        with ThreadPoolExecutor(1) as pool, sidecar.running():
            status = sidecar.status()
            require(int(str(status["revocations"])) >= len(lasting), "a revocation was lost")
            dropped = len(revoked) + len(lasting) - int(str(status["revocation_records"]))
            revoking = pool.submit(revoke_until_killed)
            # Until something is dropped, only a whole minute of running is remembered.
            time.sleep(random.uniform(0, 15) + (0 if dropped > 0 else 65))
        revoking.result()
        kills += 1
    with sidecar.running([*faked_clock(), "FAKETIME=-3600"]):
        admitted = sum(sidecar.answer(token) == 200 for token in revoked + lasting)
        require(not admitted, f"{admitted} revoked tokens were admitted again")
        require(sidecar.answer(mint("steady")) == 200, "a token in date was refused")
    yield (
        f"expiry, {kills} kills: {dropped} of {len(revoked)} ended revocations were dropped, and"
        f" {len(lasting)} others kept; no token was admitted with the clock an hour back"
    )


def faked_clock() -> list[str]:
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    require(library, "libfaketime is not installed")
    return ["env", f"LD_PRELOAD={library}", "FAKETIME_DONT_FAKE_MONOTONIC=1"]


def survive(
    name: str, ground: Ground, sidecar: Sidecar, fault: Fault, under: Sequence[str] = ()
) -> Iterator[str]:
    """Twice through the fault in one process. Then what it acknowledged must be on disk."""
    traffic, slowest = Traffic(sidecar), 0.0
    with sidecar.running(under), traffic.going():
        for _ in range(2):
            time.sleep(1)
            with fault():
                time.sleep(FAULT_SECONDS)
                is_felt = sidecar.answer(traffic.with_total(1)) != 200
                require(is_felt, "the fault did not reach the sidecar")
            slowest = max(slowest, traffic.seconds_to_recover())
    with sidecar.running(under):
        outcome = traffic.check_all(ground.root / "delivered")
    yield f"{name}: back in {slowest:.1f} s; {outcome}"


def mount(disk: Path) -> None:
    options = "loop,errors=remount-ro"
    subprocess.run([tool("mount"), "-o", options, disk.with_suffix(".img"), disk], check=True)


@contextlib.contextmanager
def small_disk(ground: Ground) -> Iterator[tuple[Sidecar, Path]]:
    image, disk = ground.root / "disk.img", ground.root / "disk"
    disk.mkdir()
    subprocess.run([tool("mkfs.ext4"), "-q", "-m0", image, "96M"], check=True, capture_output=True)
    mount(disk)
    try:
        yield ground.sidecar(f'{AUDITED}\nstate_dir = "{disk}/state"'), disk
    finally:
        subprocess.run([tool("umount"), disk], check=True)


def full(ground: Ground, _: Namespace) -> Iterator[str]:
    @contextlib.contextmanager
    def filled() -> Iterator[None]:
        with (disk / "filler").open("wb", buffering=0) as filler:
            for size in (MIB, 1024):
                with contextlib.suppress(OSError):
                    while True:
                        filler.write(bytes(size))
                os.fsync(filler.fileno())
        yield
        (disk / "filler").unlink()

    with small_disk(ground) as (sidecar, disk):
        yield from survive("full disk", ground, sidecar, filled)


def read_only(ground: Ground, _: Namespace) -> Iterator[str]:
    """Linux remounts no disk with files open for writing, so they are made immutable.

    SQLite's mapped index is left out: a refused write to that is a SIGBUS.
    """

    @contextlib.contextmanager
    def immutable() -> Iterator[None]:
        paths = [path for path in disk.rglob("*") if not path.name.endswith("-shm")]
        subprocess.run([tool("chattr"), "+i", *paths], check=True)
        yield
        subprocess.run([tool("chattr"), "-R", "-i", disk], check=True)

    with small_disk(ground) as (sidecar, disk):
        yield from survive("read-only disk", ground, sidecar, immutable)


def failed(ground: Ground, _: Namespace) -> Iterator[str]:
    """ext4 turns itself read-only, as after an I/O error. Only mounting it again undoes that."""
    with small_disk(ground) as (sidecar, disk):
        traffic, device = Traffic(sidecar), disk.stat().st_dev
        name = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve().name
        with sidecar.running(), traffic.going():
            time.sleep(2)
            write(Path("/sys/fs/ext4", name, "trigger_fs_error"), "a test")
            time.sleep(40)  # past a round of the kernel's writeback
            answers = [sidecar.answer(token) for token in (traffic.with_total(1), mint("plain"))]
            require(answers == [503, 200], f"a token with a total and one without got {answers}")
        subprocess.run([tool("umount"), disk], check=True)
        mount(disk)
        with sidecar.running():
            yield f"failed disk: {traffic.check_all(ground.root / 'delivered')}"


def clock(ground: Ground, _: Namespace) -> Iterator[str]:
    sidecar, offset = ground.sidecar(AUDITED), write(ground.root / "offset", "+0")
    under = [*faked_clock(), f"FAKETIME_TIMESTAMP_FILE={offset}", "FAKETIME_NO_CACHE=1"]

    def set_clock(seconds: int) -> None:
        write(ground.root / "draft", f"{seconds:+}").replace(offset)

    @contextlib.contextmanager
    def stepped() -> Iterator[None]:
        """An hour back, which must refill no rate. Then past every token's expiry."""
        scope = {"capabilities": [SCOPE], "rate_limit_per_minute": 1}
        now = int(time.time())
        slow = ISSUER.mint(scope=scope, iat=now - 7200, exp=now + 7200)
        require(sidecar.answer(slow) == 200, "a good token was refused")
        for seconds in (-3600, 3600):
            set_clock(seconds)
            time.sleep(1)
            require(sidecar.answer(slow) == 429, "a step of the clock refilled a rate")
            require(sidecar.answer(mint("steady")) == 200, "a token in date was refused")
        set_clock(7 * 86_400)
        yield
        set_clock(0)

    yield from survive("clock", ground, sidecar, stepped, under)


def redis(ground: Ground, _: Namespace) -> Iterator[str]:
    port = processes.free_port()

    def start() -> None:
        durable = ["--appendonly", "yes", "--appendfsync", "always"]
        server.enter_context(processes.redis(tool("redis-server"), port, ground.root, *durable))

    with contextlib.ExitStack() as server:
        start()
        sidecar = ground.sidecar(f'{AUDITED}\nbudgets.redis = "redis://{HOST}:{port}"')
        yield from survive("Redis killed", ground, sidecar, lambda: killed(server, start))


@contextlib.contextmanager
def killed(server: contextlib.ExitStack, start: Callable[[], None]) -> Iterator[None]:
    server.close()
    yield
    start()


def upstream(ground: Ground, _: Namespace) -> Iterator[str]:
    yield from survive(
        "upstream killed",
        ground,
        ground.sidecar(AUDITED),
        lambda: killed(ground.upstream, ground.start_upstream),
    )


def reload(ground: Ground, _: Namespace) -> Iterator[str]:
    """wrk runs too, and `Load` fails on any refusal or dropped connection."""
    sidecar = ground.sidecar(AUDITED)
    traffic, reloads = Traffic(sidecar), 0
    edits = [("= true", "= maybe", 400), ("= maybe", "= false", 200), ("= false", "= true", 200)]
    with sidecar.running():
        with traffic.going(), ThreadPoolExecutor(1) as pool:
            load = pool.submit(Load(sidecar.site).run, CONNECTIONS, 15)
            while not load.done():
                for old, new, status in edits:
                    sidecar.edit(f"allowed {old}", f"allowed {new}")
                    require(sidecar.reload() == status, f"a reload did not answer {status}")
                    reloads += 1
                    time.sleep(0.02)
        requests, outcome = load.result()["requests"], traffic.check_all(ground.root / "delivered")
    yield f"{reloads} reloads, a third of them broken, under {requests} requests: {outcome}"


if __name__ == "__main__":
    parts = (kill, expiry, full, read_only, failed, clock, redis, upstream, reload)
    named = {part.__name__.replace("_", "-"): part for part in parts}
    main(__doc__, dict(named), {"rounds": 200}, lists_tokens=True)
