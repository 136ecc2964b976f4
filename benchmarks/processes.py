"""Commands in processes of their own."""

import os
import subprocess
import sys
import time
from pathlib import Path

AOI = Path(sys.executable).with_name("aoi")


def seconds_for_aoi(*arguments: object, **variables: str) -> float:
    start = time.perf_counter()
    command = [str(word) for word in (AOI, *arguments)]
    subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
    return time.perf_counter() - start
