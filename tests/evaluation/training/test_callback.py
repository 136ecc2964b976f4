"""What `AoICallback` refuses, and what it leaves on the disk."""

import errno

import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import evaluation
from aoi_env import InputError
from aoi_env.sb3 import PollingVecEnv


def test_a_failed_write_leaves_the_last_model_beside_its_statistics(tmp_path, monkeypatch):
    def fill_the_disk(self, path):
        raise OSError(errno.ENOSPC, "No space left on device")

    earlier = {"best_model.zip": b"a model", "best_normalize.pkl": b"its statistics"}
    callback = evaluation.AoICallback("two-source", 2048, 320, tmp_path, warmup=20)
    for name, content in earlier.items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.setattr(VecNormalize, "save", fill_the_disk)
    model = PPO("MlpPolicy", VecNormalize(PollingVecEnv(2, "two-source")), n_steps=32, n_epochs=1)
    with pytest.raises(InputError, match="No space left"):
        model.learn(64, callback)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == earlier


def test_an_unknown_wrapper_is_refused_before_any_training():
    model = PPO("MlpPolicy", VecFrameStack(PollingVecEnv(2, "two-source"), 2), n_steps=32)
    with pytest.raises(InputError, match="through VecFrameStack"):
        model.learn(64, evaluation.AoICallback("two-source"))
    assert model.num_timesteps == 0
