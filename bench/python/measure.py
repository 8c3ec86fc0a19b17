"""measure.py FOLDER COMMANDS: runs a JSON list of commands, and prints each one's wall time and peak resident memory.

Several commands take turns: one runs while the others are stopped, so that a slow spell of the machine falls on all.
Unless FOLDER is empty, it also prints the most that the files in it took, looking after each turn.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

TURN_SECONDS = 0.25
POLL_SECONDS = 0.005


def folder_bytes(folder: str) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.lstat(os.path.join(parent, name)).st_size
    return total


class Job:
    """A command in a process group of its own, so that its children stop with it."""

    def __init__(self, command: list[str]) -> None:
        self.command = command
        self.process: subprocess.Popen[bytes] | None = None
        self.cost = {"seconds": 0.0, "peak_bytes": 0, "disk_bytes": 0}
        self.ended = False

    def send(self, number: int) -> None:
        if self.process and not self.ended:
            os.killpg(self.process.pid, number)

    def take_turn(self) -> None:
        start = time.perf_counter()
        self.process = self.process or subprocess.Popen(self.command, stdout=sys.stderr, start_new_session=True)
        self.send(signal.SIGCONT)
        while not self.ended and time.perf_counter() - start < TURN_SECONDS:
            time.sleep(POLL_SECONDS)
            pid, status, usage = os.wait4(self.process.pid, os.WNOHANG)
            self.ended = pid != 0
        self.send(signal.SIGSTOP)
        self.cost["seconds"] += time.perf_counter() - start
        if not self.ended:
            return
        if code := os.waitstatus_to_exitcode(status):
            sys.exit(f"{' '.join(self.command)} ended with status {code}. Its output is above.")
        self.cost["peak_bytes"] = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(folder: str, commands: list[list[str]]) -> list[dict[str, float]]:
    jobs = [Job(command) for command in commands]
    try:
        while running := [job for job in jobs if not job.ended]:
            for job in running:
                job.take_turn()
                job.cost["disk_bytes"] = max(job.cost["disk_bytes"], folder_bytes(folder))
    finally:
        for job in jobs:
            job.send(signal.SIGKILL)
    return [job.cost for job in jobs]


if __name__ == "__main__":
    # So that no job is left stopped.
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    print(json.dumps(measure(sys.argv[1], json.loads(sys.argv[2]))))
