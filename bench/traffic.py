"""Callers and an operator who keep at a sidecar during a fault, and what they can hold it to."""

import contextlib
import http.client
import random
import subprocess
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from processes import connect
from proxies import capgate_binary
from settings import SCOPE
from sidecar import ISSUER, Sidecar, ask, require, seconds_until
from tokens import swap_signature

CALLERS = 6
Step = Callable[[http.client.HTTPConnection], object]


def mint(token_id: str, total: int | None = None, seconds_left: int = 6_000) -> str:
    """Good from a day ago, so that it is good on a clock that has gone back too."""
    now, scope = int(time.time()), {"capabilities": [SCOPE], "max_calls_total": total}
    return ISSUER.mint(jti=token_id, scope=scope, iat=now - 80_000, exp=now + seconds_left)


class Traffic:
    def __init__(self, sidecar: Sidecar) -> None:
        self.sidecar = sidecar
        self.totals: dict[str, int] = {}
        self.unspent: dict[str, str] = {}
        self.revoked: list[str] = []  # the tokens whose revocation was acknowledged
        self.restored: list[str] = []  # those whose restore was
        self.suspended: dict[str, int] = {}  # each with the end of its suspension
        self.answers: Counter[int] = Counter()
        self.audit_head: list[str] = []
        self.is_on = False
        self.bad = [swap_signature(mint("forged"), mint("other")), ISSUER.mint(scope="other")]

    def with_total(self, total: int) -> str:
        token_id = str(uuid.uuid4())
        self.totals[token_id], self.unspent[token_id] = total, mint(token_id, total)
        return self.unspent[token_id]

    def call(self, connection: http.client.HTTPConnection) -> None:
        if len(self.unspent) < 8:
            self.with_total(random.choice([1, 30, 400]))
        for token_id, token in self.unspent.copy().items():
            status = ask(connection, token)
            self.answers[status] += 1
            if status == 410:
                self.unspent.pop(token_id, None)
        for token in (random.choice(self.bad), *self.revoked[-1:]):
            require(ask(connection, token) in (401, 403, 410), f"a wrong allow: {token}")

    def revoke(self, _: object = None) -> bool:
        """For good, by the token's id; or until it expires, by the token itself."""
        token_id = str(uuid.uuid4())
        token = mint(token_id)
        if not self.sidecar.revoke(random.choice([token_id, token])):
            return False
        self.revoked.append(token)
        return True

    def suspend_and_restore(self, _: object) -> None:
        one, other = str(uuid.uuid4()), str(uuid.uuid4())
        until = int(time.time()) + random.choice([2, 20, 3_000])
        if self.sidecar.revoke(one, until):
            self.suspended[mint(one)] = until
        revocation = self.sidecar.revoke(other)
        if revocation and self.sidecar.restore(revocation):
            self.restored.append(mint(other))

    def repeat(self, step: Step, may_die: bool) -> None:
        gone = (OSError, http.client.HTTPException) if may_die else ()
        with contextlib.suppress(*gone), contextlib.closing(connect(self.sidecar.site.port)) as it:
            while self.is_on:
                step(it)

    @contextlib.contextmanager
    def going(self, may_die: bool = False) -> Iterator[None]:
        self.is_on = True
        with ThreadPoolExecutor(CALLERS + 2) as pool:
            steps: list[Step] = [self.revoke, self.suspend_and_restore, *[self.call] * CALLERS]
            running = [pool.submit(self.repeat, step, may_die) for step in steps]
            try:
                yield
            finally:
                self.is_on = False
            for each in running:
                each.result()

    def seconds_to_recover(self) -> float:
        """Until a total can be spent, a revocation is saved, and the audit log is written."""

        def is_well() -> bool:
            audit = self.sidecar.status()["audit"]
            is_written = isinstance(audit, dict) and not audit["error"]
            return is_written and self.sidecar.answer(self.with_total(1)) == 200 and self.revoke()

        return seconds_until("recovery", is_well)

    def check_revocations(self, first: int = 0) -> None:
        with contextlib.closing(connect(self.sidecar.site.port)) as connection:
            lost = sum(ask(connection, token) != 401 for token in self.revoked[first:])
        require(not lost, f"{lost} acknowledged revocations were lost")

    def check_what_has_ended(self) -> None:
        with contextlib.closing(connect(self.sidecar.site.port)) as connection:
            lost = sum(ask(connection, token) != 200 for token in self.restored)
            require(not lost, f"{lost} acknowledged restores were lost")
            for token, until in self.suspended.items():
                began, status, ended = time.time(), ask(connection, token), time.time()
                require(status == 401 or ended >= until, "a suspension ended early")
                require(status == 200 or began <= until + 1, "a suspension did not end")
        require(self.restored and self.suspended, "nothing was restored, or nothing suspended")

    def check_audit(self) -> None:
        """Also that the log still holds the head that it had at the last check."""
        place = ["--config", str(self.sidecar.config)]
        for command in (["verify", *self.audit_head], ["head"]):
            argv = [capgate_binary(), "audit", *command, *place]
            done = subprocess.run(argv, capture_output=True, text=True)
            require(done.returncode == 0, done.stderr)
        self.audit_head = ["--head", done.stdout.strip()]

    def check_all(self, delivered: Path) -> str:
        """Totals are held against what the upstream received."""
        self.check_revocations()
        self.check_what_has_ended()
        self.check_audit()
        counts = Counter(delivered.read_text().split())
        over = {name: counts[name] for name, total in self.totals.items() if counts[name] > total}
        require(not over, f"totals were overspent: {over}")
        reached = sum(counts[name] == total for name, total in self.totals.items())
        require(reached and self.revoked, "no total was reached, or nothing was revoked")
        return (
            f"{len(self.revoked)} revocations, {len(self.suspended)} suspensions and"
            f" {len(self.restored)} restores kept, {len(self.totals)} totals held"
            f" ({reached} spent to the last call), the audit chain whole;"
            f" answers {dict(sorted(self.answers.items()))}"
        )
