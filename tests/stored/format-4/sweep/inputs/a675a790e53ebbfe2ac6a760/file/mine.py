from pathlib import Path

import policies


def make(system):
    times = int(Path(__file__).with_name("times.txt").read_text())
    return policies.CyclicPolicy(system, [0] * times + [1])
