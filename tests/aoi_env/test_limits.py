"""What is too large for the memory, or too slow without the compiler, is not attempted."""

import os
import subprocess
import sys

import pytest

from aoi_env import InputError, System


def run(script, **variables):
    found = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | variables, capture_output=True, text=True
    )
    assert found.returncode == 0, found.stderr
    return found.stdout


def test_queues_have_a_limit_on_their_places_in_all():
    keys = {"arrival_interval": 5, "queue": 1_000_000}
    assert len(System.from_moments([1] * 100, **keys)) == 100
    with pytest.raises(InputError, match="100,000,000 places in all, not 1,000,000,000"):
        System.from_moments([1] * 1000, **keys)


CAPPED = """
import resource
import aoi_env
from aoi_env.engine.model import Model
from aoi_env.engine.paths import Paths

queues = aoi_env.System.from_moments([1] * 100, arrival_interval=5, queue=1_000_000)
with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 500_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for make in (
    lambda: aoi_env.PollingEnv(queues),
    lambda: aoi_env.PollingVectorEnv(100_000, "mcs-b:n=500"),
    lambda: aoi_env.NetworkVectorEnv(1000, "two-source", max_sources=10_000),
    lambda: Paths(Model(aoi_env.load_system("mcs-b:n=500")), 200_000),
):
    try:
        make()
    except aoi_env.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_a_cap_on_the_process_is_named_in_place_of_a_memory_error():
    messages = run(CAPPED).splitlines()
    assert len(messages) == 4
    assert all("would take about" in message for message in messages)
    assert "0.8 GB, which is more than this process may have" in messages[0]


COUNTING = """
import aoi_env
from aoi_env.envs import reference, simulator

def counted(paths, chosen, runs, follow=reference.follow_patterns):
    assert all(steps < 10_000 for _, steps in runs), "too many steps in plain Python"
    return follow(paths, chosen, runs)

reference.follow_patterns = simulator.follow_patterns = counted
env = aoi_env.NetworkEnv("plant")
env.reset(seed=0)
print(env.step(0)[4]["duration"])
"""


def test_without_the_compiler_an_environment_is_made_in_few_steps():
    assert float(run(COUNTING, NUMBA_DISABLE_JIT="1")) > 0
