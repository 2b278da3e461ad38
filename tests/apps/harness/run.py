"""One run of one app: its processes, what they record, and the watch for errors and stalls."""

import asyncio
import re
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

from .processes import Process, spawn

PROGRAMS = Path(__file__).resolve().parent.parent / "programs"
POLL_SECONDS = 0.05
STALL_SECONDS = 60

# The libraries report a lost connection or a retry as a warning, so warnings count too.
ERROR_LINE = re.compile(r"\b(WARN|WARNING|ERROR|CRITICAL|FATAL|Traceback)\b|\w(Error|Exception)\b")
# Sidekiq says this of any Redis whose PING takes over 50 ms, as it does behind the relay.
HARMLESS_LINE = re.compile("Your Redis network connection is performing extremely poorly")


class Failure(Exception):
    """The app did not work as it should."""


class Run(AsyncExitStack):
    """Leaving it stops all that the run started, and removes its files."""

    async def __aenter__(self) -> Self:
        self.directory = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="pando-apps-")))
        self._journal = self.directory / "journal"
        self._journal.touch()
        self._journal_reader = self.enter_context(self._journal.open("rb"))
        self._journal_lines = 0
        self._programs: list[Process] = []
        self._must_stay_up: list[Process] = []
        return self

    def start_server(self, name: str, command: Sequence[str]) -> Process:
        """Starts a store. It is judged by what its clients see, and not by its log."""
        server = self.enter_context(spawn(name, command, self.directory, {}))
        self._must_stay_up.append(server)
        return server

    def start_program(self, name: str, command: Sequence[str], redis_port: int) -> Process:
        """Starts a part of an app. An error in its log fails the run."""
        environment = {
            "REDIS_URL": f"redis://127.0.0.1:{redis_port}",
            "JOURNAL": str(self._journal),
            "PYTHONPATH": str(PROGRAMS),
            "PYTHONUNBUFFERED": "1",
            # A Celery worker that is killed leaves its temporary files behind.
            "TMPDIR": str(self.directory),
        }
        program = self.enter_context(spawn(name, command, self.directory, environment))
        self._programs.append(program)
        self._must_stay_up.append(program)
        return program

    def events(self, kind: str) -> list[list[int]]:
        """The values of each event of this kind that the programs have recorded."""
        whole_lines = self._journal.read_text().split("\n")[:-1]
        events = map(str.split, whole_lines)
        return [[int(value) for value in values] for event, *values in events if event == kind]

    def count(self, kind: str) -> int:
        return len(self.events(kind))

    def journal_lines(self) -> int:
        """The number of events of all kinds. It is quick however many there are."""
        self._journal_lines += self._journal_reader.read().count(b"\n")
        return self._journal_lines

    def require_no_errors(self) -> None:
        for program in self._programs:
            lines = program.log().splitlines()
            errors = [it for it in lines if ERROR_LINE.search(it) and not HARMLESS_LINE.search(it)]
            if errors:
                # A traceback names its cause last.
                raise Failure(f"{program.name} logged: {errors[-1]}\n{log_tail(program)}")
        for process in self._must_stay_up:
            if (status := process.exit_status()) is not None:
                raise Failure(f"{process.name} ended with status {status}\n{log_tail(process)}")

    async def pause(self) -> None:
        await asyncio.sleep(POLL_SECONDS)
        self.require_no_errors()

    async def wait_for(self, what: str, progress: Callable[[], int], goal: int = 1) -> None:
        """Waits for as long as it takes, provided that the progress keeps growing."""
        best, best_at = 0, time.monotonic()
        while (reached := progress()) < goal:
            if reached > best:
                best, best_at = reached, time.monotonic()
            if time.monotonic() - best_at > STALL_SECONDS:
                raise Failure(f"{what}: stuck at {best} of {goal} for {STALL_SECONDS} s")
            await self.pause()

    def allow_exit(self, process: Process) -> None:
        self._must_stay_up.remove(process)

    async def require_clean_exits(self, processes: Sequence[Process]) -> None:
        def exited() -> int:
            return sum(process.exit_status() is not None for process in processes)

        await self.wait_for("processes that have shut down", exited, len(processes))
        self.require_no_errors()
        for process in processes:
            if status := process.exit_status():
                raise Failure(f"{process.name} ended with status {status}\n{log_tail(process)}")


def log_tail(process: Process) -> str:
    return "\n".join(f"    {line}" for line in process.log().splitlines()[-30:])
