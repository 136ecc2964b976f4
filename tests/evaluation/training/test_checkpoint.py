"""Which stage a resumed training run keeps."""

from evaluation.training import checkpoint
from evaluation.training.checkpoint import Checkpoint, Point

RUN = {"algo": "ppo", "system": "s", "portable_system": "s", "seed": 0, "hyperparameters": {}}


def test_a_score_on_the_draws_of_an_earlier_release_meets_no_new_one():
    curve = [Point(0, 1.0, 0), Point(10, 2.0, 0), Point(20, 3.0, 0)]
    saved = Checkpoint(RUN | {checkpoint.REFINED_FROM: 0}, {}, curve, {}, {"layer": 1})
    checkpoint.upgrade(saved, RUN, lambda weights: 5.0)
    assert saved.best[:2] == (10, 5.0)
    saved.curve.append(Point(30, 4.0, 0))
    checkpoint.upgrade(saved, RUN, lambda weights: 6.0)
    assert saved.best[:2] == (30, 4.0)
