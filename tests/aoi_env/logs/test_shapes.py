"""Logs of every shape give back the system that was written, or a refusal. Never another."""

import log_shapes
import numpy as np
import pytest

import aoi_env


def known_traces(rng, shape):
    count, length = rng.integers(1 + (shape is log_shapes.column_table), 4), rng.integers(12, 60)
    times = np.ceil(rng.gamma(4, rng.uniform(3, 30, (count, 1)), (count, length))).astype(int)
    lost = rng.random(times.shape) < rng.choice([0, 0.1, 0.3])
    if shape in log_shapes.OPEN_ENDED:
        # A gap over a counter's wrap must be no rarer than the others, or it could be a restart.
        lost[:, [0, -1, length // 2 - 1, length // 2]] = False
    name = "192.0.2.{}" if shape in log_shapes.SUMMED_UP else "pump {}"
    return {name.format(n + 1): own.tolist() for n, own in enumerate(np.where(lost, -1, times))}


@pytest.mark.parametrize("shape", log_shapes.SUMMED_UP + log_shapes.OPEN_ENDED)
def test_known_traces_come_back_from_random_shapes(tmp_path, shape):
    refusals, trials = [], 150
    for seed in range(trials):
        rng = np.random.default_rng([15, seed])
        written = known_traces(rng, shape)
        content, options = shape(rng, written)
        (tmp_path / "log").write_bytes(log_shapes.packed(rng, content))
        try:
            system = aoi_env.fit_system(tmp_path / "log", independent=True, **options).system
        except aoi_env.InputError as error:
            refusals.append(f"seed {seed}: {error}")
            continue
        assert {s.name: s.service.trace.tolist() for s in system.sources} == written, seed
    assert all("=" in refusal or "give --" in refusal for refusal in refusals), refusals
    assert len(refusals) <= trials / 50, refusals
