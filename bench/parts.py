"""The command line of a script that has several parts, each with an upstream of its own."""

import argparse
import contextlib
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from processes import free_port, serving
from proxies import nginx_argv, nginx_upstream
from settings import LOAD_CORE, BenchError
from sidecar import Sidecar


class Ground:
    """A folder, and an nginx that can be stopped and started again."""

    def __init__(self, root: Path, lists_tokens: bool) -> None:
        self.root, self.upstream_port = root, free_port()
        self.argv = nginx_argv(nginx_upstream(root, self.upstream_port, lists_tokens))
        self.upstream = contextlib.ExitStack()

    def start_upstream(self) -> None:
        self.upstream.enter_context(serving(self.argv, [LOAD_CORE], self.upstream_port))

    def sidecar(self, settings: str = "") -> Sidecar:
        return Sidecar.make(self.root, self.upstream_port, settings)


Part = Callable[[Ground, argparse.Namespace], Iterator[str]]


def main(
    about: str, parts: dict[str, Part], numbers: dict[str, int], lists_tokens: bool = False
) -> None:
    parser = argparse.ArgumentParser(
        description=about, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name, default in numbers.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwind, so that servers are stopped
    for name in args.parts:
        with tempfile.TemporaryDirectory(prefix="capgate-") as root:
            ground = Ground(Path(root), lists_tokens)
            with ground.upstream:
                try:
                    ground.start_upstream()
                    for line in parts[name](ground, args):
                        print(line, flush=True)
                except BenchError as error:
                    sys.exit(f"error in {name}: {error}")
