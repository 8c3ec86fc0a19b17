"""measure.py COMMAND...: runs a command, and prints its wall time and the kernel's count of its peak resident memory."""

import json
import resource
import subprocess
import sys
import time


def measure(command: list[str]) -> dict[str, float]:
    start = time.perf_counter()
    status = subprocess.run(command, stdout=sys.stderr).returncode
    seconds = time.perf_counter() - start
    if status != 0:
        sys.exit(f"{' '.join(command)} ended with status {status}. Its output is above.")
    unit = 1 if sys.platform == "darwin" else 1024
    return {"seconds": seconds, "peak_bytes": unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1:])))
