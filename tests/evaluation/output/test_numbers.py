"""Numbers for people to read."""

import hypothesis
import pytest
from hypothesis import strategies as st

from evaluation.output import numbers
from evaluation.simulation.result import Estimate


@hypothesis.given(
    st.lists(st.tuples(st.floats(9, 11), st.floats(-5, 1)), max_size=6), st.integers(-9, 9)
)
def test_a_column_reads_in_its_true_order(drawn, power):
    estimates = []
    for mean, log_half in sorted(drawn):
        value, half = mean * 10.0**power, 10.0 ** (log_half + power)
        estimates.append(Estimate(value, value - half, value + half))
    shown = [float(text.split(" ± ")[0]) for text in numbers.intervals(estimates)]
    assert shown == sorted(shown)
    assert shown == pytest.approx([estimate.mean for estimate in estimates], rel=0.005, abs=0)
