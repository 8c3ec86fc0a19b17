"""measure.py FOLDER COMMAND...: runs a command, and prints its wall time and the kernel's count of its peak resident memory.

Unless FOLDER is empty, it also prints the most that the files in it took, looking five times a second.
"""

import contextlib
import json
import os
import resource
import subprocess
import sys
import time


def folder_bytes(folder: str) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.lstat(os.path.join(parent, name)).st_size
    return total


def measure(folder: str, command: list[str]) -> dict[str, float]:
    start, disk = time.perf_counter(), 0
    process = subprocess.Popen(command, stdout=sys.stderr)
    while process.returncode is None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(0.2 if folder else None)
        disk = max(disk, folder_bytes(folder))
    seconds = time.perf_counter() - start
    if process.returncode != 0:
        sys.exit(f"{' '.join(command)} ended with status {process.returncode}. Its output is above.")
    unit = 1 if sys.platform == "darwin" else 1024
    return {"seconds": seconds, "peak_bytes": unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, "disk_bytes": disk}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2:])))
