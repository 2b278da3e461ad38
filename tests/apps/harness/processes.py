"""Child processes that log to a file and cannot outlive the harness."""

import os
import signal
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Process:
    name: str
    log_path: Path
    child: subprocess.Popen[bytes]

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def exit_status(self) -> int | None:
        """None while it runs. It is left unreaped, so that no other process can be given its id."""
        ended = os.waitid(os.P_PID, self.child.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        if ended is None:
            return None
        return ended.si_status if ended.si_code == os.CLD_EXITED else -ended.si_status

    def ask_to_stop(self) -> None:
        os.kill(self.child.pid, signal.SIGTERM)

    def send_line(self, line: str) -> None:
        assert self.child.stdin
        self.child.stdin.write(f"{line}\n".encode())

    def close_input(self) -> None:
        assert self.child.stdin
        self.child.stdin.close()


@contextmanager
def spawn(
    name: str, command: Sequence[str], directory: Path, environment: Mapping[str, str]
) -> Iterator[Process]:
    log_path = directory / f"{name}.log"
    with log_path.open("wb") as log:
        child = subprocess.Popen(
            # The kernel ends the child if the harness is killed before it can clean up.
            ["setpriv", "--pdeathsig", "KILL", *command],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            cwd=directory,
            env={**os.environ, **environment},
            # Its own children, such as Celery's pool, then share a group that has its id.
            start_new_session=True,
        )
    process = Process(name, log_path, child)
    try:
        yield process
    finally:
        os.killpg(child.pid, signal.SIGKILL)
        child.wait()
        process.close_input()
