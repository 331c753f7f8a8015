"""What the command and a first call cost, with an empty kernel cache and with a full one.

Run `gcb-torch compile` first, which fills the usual cache.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

FIRST_CALL = """
import torch, gcb_torch as gt
covariance = gt.sample_covariance(torch.randn(20, 50, dtype=torch.complex64))
gt.GCB(gt.ULA(20), 4, refine=gt.LikelihoodRefinement())(covariance)
"""
COMMANDS = {
    "import torch": [sys.executable, "-c", "import torch"],
    "a program with one refined estimate": [sys.executable, "-c", FIRST_CALL],
    "gcb-torch demo": ["gcb-torch", "demo"],
    "gcb-torch --help": ["gcb-torch", "--help"],
    "a usage error of gcb-torch estimate": ["gcb-torch", "estimate", "--sources"],
}


def seconds(command: list[str], empty_cache: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | ({"NUMBA_CACHE_DIR": folder} if empty_cache else {})
        start = time.perf_counter()
        subprocess.run(command, env=environment, cwd=folder, capture_output=True)
        return time.perf_counter() - start


def main() -> None:
    print("| seconds | empty cache | full cache |\n| --- | --- | --- |")
    for name, command in COMMANDS.items():
        times = (
            statistics.median(seconds(command, empty) for _ in range(2)) for empty in (True, False)
        )
        print(f"| {name} | {' | '.join(f'{each:.2f}' for each in times)} |", flush=True)


if __name__ == "__main__":
    main()
