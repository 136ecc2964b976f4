"""Generated logs are read rightly, or lead to the right result by questions."""

import pytest
from dialects.cases import write_case
from dialects.checker import NO_OPTION, check
from dialects.histories import SECOND, Poll, true_ages


@pytest.mark.parametrize("seed", range(24))
def test_a_log_is_read_rightly_or_asked_about(seed, tmp_path):
    case = write_case(seed, tmp_path)
    finding = check(case)
    assert not finding.is_fault, f"{finding.verdict}: {finding.detail}"
    assert case.left_open or finding.verdict == NO_OPTION


def test_the_true_age_of_regular_polls_is_their_duration_and_half_their_period():
    polls = [Poll("a", 10 * SECOND * number, 2 * SECOND, True, number) for number in range(5)]
    assert true_ages(polls) == [2 + 10 / 2]


def test_the_check_notices_a_result_that_differs_from_the_history(tmp_path):
    case = write_case(3, tmp_path)
    assert check(case).verdict == NO_OPTION
    delivered = [poll for poll in case.polls if poll.ok]
    delivered[len(delivered) // 2].ok = False
    assert check(case).verdict == "wrong"
