"""Usage: follow_guide.py GUIDE.md. Types a guide's commands into bash, and checks its promises.

Needs root, iproute2, and capgate on PATH. The commands of the ```sh blocks run in order in one
shell, in a copy of the folders that guides use, and in a network namespace with only loopback.

A command must succeed. A comment at its end promises more:

    # 403 WORD...             `curl -i` shows this status, and each word
    # prints WORD...          the output has each word
    # fails with WORD...      the command fails, and the output has each word
    # ..., but not WORD...    and the output has none of these
    # soon ...                the command is repeated until the promise holds

Each line of a ```text block must be in the output of the ```sh block before it. Any other comment
is an error, so that no promise goes unchecked. A block is left out only if the line before it is
one of SKIP_MARKS.
"""

import os
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
COPIED_FOLDERS = ("examples", "deploy")
SKIP_MARKS = ("<!-- not run: installs -->", "<!-- not run: needs a cluster -->")
COMMAND_SECONDS = 60
SOON_SECONDS = 20

BLOCK = re.compile(r"^([^\n]*)\n```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PROMISE = re.compile(
    r"(?P<soon>soon )?(?P<kind>\d{3}|prints|fails with)(?P<words>.*?)(?:, but not (?P<absent>.+))?"
)


class GuideError(Exception):
    pass


@dataclass
class Promise:
    soon: bool = False
    fails: bool = False
    http_status: str | None = None
    present: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()

    def breach(self, exit_status: int, output: str) -> str | None:
        if (exit_status != 0) != self.fails:
            return f"the exit status is {exit_status}"
        statuses = re.findall(r"HTTP/[\d.]+ (\d{3})", output)
        if self.http_status and statuses[-1:] != [self.http_status]:
            return f"the status is not {self.http_status}"
        for word in self.present:
            if word not in output:
                return f"the output lacks {word}"
        for word in self.absent:
            if word in output:
                return f"the output has {word}"
        return None


def promise_of(command: str) -> Promise | None:
    comment = re.search(r"(?:^|\s)# (.*)$", command.splitlines()[-1])
    if not comment:
        return None
    parts = PROMISE.fullmatch(comment[1])
    if not parts:
        raise GuideError(f"cannot check the comment `# {comment[1]}`")
    return Promise(
        soon=bool(parts["soon"]),
        fails=parts["kind"] == "fails with",
        http_status=parts["kind"] if parts["kind"].isdigit() else None,
        present=tuple(parts["words"].split()),
        absent=tuple((parts["absent"] or "").split()),
    )


def commands_of(block: str) -> Iterator[str]:
    """Joins lines until bash takes them for a whole command, as it does at a prompt."""
    command = ""
    for line in block.splitlines(keepends=True):
        command += line
        parsed = subprocess.run(["bash", "-n"], input=command, capture_output=True, text=True)
        # An unfinished here-document gets only a warning.
        if parsed.returncode == 0 and not parsed.stderr and not line.endswith("\\\n"):
            if command.strip():
                yield command.strip()
            command = ""
    if command:
        raise GuideError(f"bash cannot read this:\n{command}")


class Shell:
    def __init__(self, folder: Path) -> None:
        self.command_file = folder / "command"
        self.output_file = folder / "output"
        clone = folder / "clone"
        for name in COPIED_FOLDERS:
            shutil.copytree(REPOSITORY / name, clone / name)
        inherited = {key: text for key, text in os.environ.items() if not key.startswith("CAPGATE")}
        self.process = subprocess.Popen(
            ["unshare", "--net", "bash", "-c", "ip link set lo up && exec bash -o pipefail"],
            cwd=clone,
            env=inherited | {"TMPDIR": str(folder), "no_proxy": "*", "NO_PROXY": "*"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )

    def run(self, command: str) -> tuple[int, str]:
        assert self.process.stdin and self.process.stdout
        self.command_file.write_text(command + "\n")
        # A background job may still hold the last command's file.
        self.output_file.unlink(missing_ok=True)
        source, output = shlex.quote(str(self.command_file)), shlex.quote(str(self.output_file))
        with suppress(BrokenPipeError):
            self.process.stdin.write(f"source {source} </dev/null &>{output}; echo $?\n".encode())
        if not select.select([self.process.stdout], [], [], COMMAND_SECONDS)[0]:
            raise GuideError(f"the command did not end within {COMMAND_SECONDS} s")
        exit_status = self.process.stdout.readline()
        if not exit_status:
            raise GuideError("the shell ended, or could not start in a network namespace")
        return int(exit_status), self.output_file.read_text(errors="replace")

    def close(self) -> None:
        """Ends the shell's own process group, which holds all that the guide started."""
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


def keep_promise(shell: Shell, command: str, promise: Promise) -> str:
    print(f"$ {command}", flush=True)
    deadline = time.monotonic() + SOON_SECONDS
    while True:
        exit_status, output = shell.run(command)
        breach = promise.breach(exit_status, output)
        if breach and promise.soon and time.monotonic() < deadline:
            time.sleep(0.1)
            continue
        print(output, end="", flush=True)
        if breach:
            raise GuideError(f"{breach}, after\n{command}\nwhich printed\n{output}")
        return output


def follow(guide: str, shell: Shell) -> int:
    """Returns the number of promises that were checked."""
    blocks = BLOCK.findall(guide)
    if len(blocks) * 2 != guide.count("```"):
        raise GuideError("a code block is indented or names no language")
    checks = 0
    output = ""
    for line_before, language, block in blocks:
        if language == "sh":
            output = ""
            if line_before in SKIP_MARKS:
                continue
            for command in commands_of(block):
                promise = promise_of(command)
                output += keep_promise(shell, command, promise or Promise())
                checks += promise is not None
        elif language == "text":
            for line in filter(None, block.splitlines()):
                if line not in output:
                    raise GuideError(f"the output lacks the line `{line}`:\n{output}")
            checks += 1
        elif language not in ("toml", "yaml"):
            raise GuideError(f"cannot follow a block of {language}")
    if not checks:
        raise GuideError("the guide promises nothing")
    if shell.run("jobs -pr")[1]:
        raise GuideError("the guide leaves processes running")
    return checks


def main(guide: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        shell = Shell(Path(folder))
        try:
            checks = follow(guide.read_text(), shell)
        except GuideError as error:
            for log in sorted(Path(folder).rglob("*.log")):
                print(f"== {log.name}\n{log.read_text(errors='replace')[-2000:]}", file=sys.stderr)
            sys.exit(f"{guide}: {error}")
        finally:
            shell.close()
    print(f"{guide}: {checks} checks passed")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    # The shell has a session of its own, so it must be ended on the way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    main(Path(sys.argv[1]))
