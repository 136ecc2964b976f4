import numba
import numpy as np
import pytest

from policies.argmax import first_highest, plain_first_highest


@numba.njit
def compiled(scores):
    return first_highest(scores)


def test_it_is_the_first_within_a_millionth_of_the_highest():
    rng = np.random.default_rng(0)
    for size in [*range(1, 20), 50, 63, 64, 65, 72, 127, 128, 131, 1000]:
        for _ in range(60):
            scores = rng.integers(size * rng.choice([1, 20]), size=size) * rng.choice([-1.0, 1.0])
            scores *= 1 + rng.choice([0, 1e-8, 1e-5], size)
            scores[rng.random(size) < 0.1] = -np.inf
            near = scores >= scores.max() - 1e-6 * abs(scores.max())
            assert plain_first_highest(scores) == near.argmax()
            # Higher scores lie on either side, and must not be read.
            assert compiled(np.r_[np.inf, scores, [np.inf] * 8][1:-8]) == near.argmax()


@pytest.mark.parametrize("choose", [compiled, plain_first_highest])
def test_infinite_and_undefined_scores(choose):
    assert choose(np.r_[np.zeros(9), np.inf, np.inf]) == 9
    assert choose(np.r_[np.nan, 1, np.full(9, np.nan)]) == 1
    assert 0 <= choose(np.full(9, np.nan)) < 9
