"""Rendering as text and as a picture."""

import gymnasium as gym
import numpy as np
from support import make_env

from aoi_env import System

POLLING = "aoi_env/Polling-v0"


def test_text_rendering_shows_ages_and_who_was_served(capsys):
    system = System.from_moments([1, 1], 1, 0, names=["a", "\x1b[2J"])
    ansi, human = make_env(system, render_mode="ansi"), make_env(system, render_mode="human")
    for env in (ansi, human):
        env.reset(seed=0)
        env.step(0)
        env.step(1)
    text = ansi.render()
    assert "0" * 29 + "1" * 29 in text
    assert text.splitlines()[1].startswith("0 a        ▁")
    assert text.splitlines()[1].endswith("█ 2")
    assert "\x1b" not in text
    assert text in capsys.readouterr().out  # there is no screen here
    human.close()


def test_picture_rendering_follows_the_run():
    env = make_env(System.from_moments([1, 1], names=[r"$\oops$", "温度"]), render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(1)
    assert (before.shape, before.dtype) == ((480, 800, 3), np.uint8)
    assert (env.render() != before).any()


def test_each_copy_is_rendered():
    envs = gym.make_vec(POLLING, 2, system="slotted:n=2", render_mode="ansi")
    envs.reset(seed=0)
    envs.step([0, 1])
    first, second = envs.render()
    assert "0" * 58 in first
    assert "1" * 58 in second
