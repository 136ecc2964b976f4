"""Runs `aoi` on a case, answers its questions truthfully, and judges where that ends."""

import contextlib
import io
import json
import shlex
from dataclasses import dataclass
from datetime import UTC

import numpy as np

from dialects.answers import is_true, own_value
from dialects.histories import SECOND, true_ages, true_losses, true_means
from evaluation.cli.app import main

# The verdicts that are no faults, from the best to the worst.
NO_OPTION = "right with no option"
CHOSEN = "right after choosing among the suggested commands"
TYPED = "right after typing a zone or a format"

_TOLERANCE = 1e-3
_MOST_QUESTIONS = 8
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600}


@dataclass
class Finding:
    verdict: str
    detail: str
    commands_run: int

    @property
    def is_fault(self):
        return self.verdict not in (NO_OPTION, CHOSEN, TYPED)


@dataclass
class Reply:
    """A command's JSON if it gave a result, and otherwise the commands that it suggests."""

    result: dict | None
    suggestions: list
    messages: str


class Fault(Exception):
    def __init__(self, verdict, arguments, detail):
        super().__init__(f"aoi {shlex.join(arguments)}: {detail}")
        self.verdict = verdict


def run(arguments):
    output = io.StringIO()
    messages = io.StringIO()
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(messages):
            main(arguments)
    except SystemExit as ended:
        status = ended.code
    except Exception as error:
        raise Fault("traceback", arguments, repr(error)) from error
    said = messages.getvalue()
    if not status:
        return Reply(json.loads(output.getvalue()), [], said)
    lines = said.splitlines()
    suggestions = [shlex.split(line)[1:] for line in lines if line.startswith("aoi ")]
    return Reply(None, suggestions, said)


def check(case):
    checker = _Checker(case)
    files = [str(path) for path in case.paths]
    try:
        verdicts = [checker.follow([command, *files, "--json"]) for command in case.commands]
    except Fault as fault:
        return Finding(fault.verdict, str(fault), len(checker.replies))
    return Finding(_worst(verdicts), "", len(checker.replies))


def _worst(verdicts):
    return max(verdicts, key=[NO_OPTION, CHOSEN, TYPED].index)


def _options(words):
    """The pairs of an option and its value, which is None for a flag."""
    for word, following in zip(words, [*words[1:], "--"], strict=True):
        if word.startswith("--"):
            yield word, None if following.startswith("--") else following


class _Checker:
    def __init__(self, case):
        self.case = case
        self.replies = {}

    def _run(self, arguments):
        key = tuple(arguments)
        if key not in self.replies:
            self.replies[key] = run(arguments)
        return self.replies[key]

    def follow(self, arguments, questions=0):
        """Run the command and all that it suggests. Every truthful answer must end well."""
        reply = self._run(arguments)
        if reply.result is not None:
            self._judge(arguments, reply.result)
            return CHOSEN if questions else NO_OPTION
        if not reply.suggestions or questions == _MOST_QUESTIONS:
            raise Fault("dead end", arguments, reply.messages)
        truthful = []
        offered = set()
        for suggestion in reply.suggestions:
            answer = self._run(suggestion)
            if answer.result is None and not answer.suggestions:
                raise Fault("a suggested command fails", suggestion, answer.messages)
            added = set(_options(suggestion)) - set(_options(arguments))
            offered.update(option for option, _ in added)
            if all(is_true(self.case, option, value) for option, value in added):
                truthful.append(suggestion)
        if truthful:
            return _worst(self.follow(suggestion, questions + 1) for suggestion in truthful)
        for option in sorted(offered):
            if value := own_value(self.case, option):
                self.follow([*arguments, option, value], questions + 1)
                return TYPED
        raise Fault("no right choice", arguments, reply.messages)

    def _judge(self, arguments, result):
        case = self.case
        unit = result["unit"]
        if unit is None and {"no unit of the durations", "no headings"} & set(case.left_open):
            unit = case.unit  # the figures stand as they were logged
        if unit is None and "no unit of the clock" in case.left_open:
            unit = case.clock.unit
        if unit is None:
            raise Fault("wrong", arguments, "the unit is lost")
        figures = {"loss": (true_losses, 1)}
        if arguments[0] == "audit":
            figures["aoi"] = (true_ages, _SECONDS[unit])
        else:
            figures["mean"] = (true_means, _SECONDS[unit])
            if case.shape != "durations":
                figures["log_aoi"] = (true_ages, _SECONDS[unit])
        for key, (truth, scale) in figures.items():
            right = np.sort(truth(case.polls))
            # The loss is null where nothing in the log tells of one.
            found = np.sort([source[key] or 0 for source in result["sources"]]) * scale
            if found.shape != right.shape or not np.allclose(found, right, _TOLERANCE, 0):
                raise Fault("wrong", arguments, f"{key} is {found}, and should be {right}")
        if arguments[0] == "audit":
            self._judge_date(arguments, result["started"])

    def _judge_date(self, arguments, started):
        """The log must begin when it did. Stamps that state no offset may stand as logged."""
        case = self.case
        if started is None or case.clock.kind == "relative" or "y" not in case.clock.order:
            return
        if "--timezone" in arguments and case.zone not in arguments:
            return
        first = min(poll.start for poll in case.polls)
        right = [first / SECOND]
        if case.clock.kind == "local" or case.clock.name == "ISO with a zone's name":
            right.append(case.moment(first).replace(tzinfo=UTC).timestamp())
        if not any(abs(started - moment) < 1 for moment in right):
            raise Fault("wrong", arguments, f"it begins at {started}, and should at {right[0]}")
