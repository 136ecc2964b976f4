"""A result as JSON and as a row."""

import json
import math
from dataclasses import replace

import pytest

from aoi_env import InputError
from evaluation.simulation.result import Estimate, Result, SourceResult, estimate_in_row

AGE = Estimate(3.0, 2.5, 3.5, 3.1)
ENDLESS = Estimate(math.inf, math.inf, math.inf)
QUANTILES = {0.5: 1.0, 0.9: 2.0, 0.99: 3.0, 0.999: 4.0}
SOURCE = SourceResult("a", AGE, AGE, AGE, AGE, AGE, QUANTILES, pooled={"duty": AGE})
PLAIN = Result("mine", AGE, AGE, AGE, [SOURCE], [], 100, 10, 7, True, ["one", "two"], paths=32)
STARVED_SOURCE = replace(SOURCE, aoi=ENDLESS, peak_aoi=ENDLESS, quantiles=QUANTILES | {0.9: 9.0})
RESULTS = {
    "plain": PLAIN,
    "without a variance": replace(PLAIN, refined=Estimate(3.0, 2.5, math.inf)),
    "without a mean": replace(PLAIN, objective=ENDLESS, refined=ENDLESS),
    "starving": replace(
        PLAIN, aoi=ENDLESS, peak_aoi=ENDLESS, sources=[SOURCE, STARVED_SOURCE], starved=[1]
    ),
}


@pytest.mark.parametrize("result", RESULTS.values(), ids=RESULTS)
def test_a_result_comes_back_from_strict_json_and_from_its_row(result):
    text = json.dumps(result.to_dict(), allow_nan=False)
    assert Result.from_dict(json.loads(text)) == result
    for name in ("aoi", "peak_aoi", "sampling_rate", "objective", "refined"):
        assert estimate_in_row(result.to_row(), name) == getattr(result, name)


def test_a_row_counts_sources_and_has_the_worst_quantiles():
    row = RESULTS["starving"].to_row()
    assert (row["aoi"], row["refined_low"], row["starved"]) == (None, 2.5, 1)
    assert (row["warnings"], row["worst_quantile_0.9"]) == ("one; two", 9.0)


@pytest.mark.parametrize(
    "damage",
    [{"steps": "100"}, {"aoi": 3}, {"aoi": {"mean": 3}}, {"starved": None}, {"sources": [{}]}],
    ids=str,
)
def test_what_is_not_a_result_is_refused(damage):
    with pytest.raises(InputError, match="not what Result"):
        Result.from_dict(PLAIN.to_dict() | damage)
