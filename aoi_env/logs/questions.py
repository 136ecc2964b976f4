"""The refusal that a log gets where it leaves something open, with the ways to settle it."""

import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

from aoi_env._util.errors import InputError


class Choice(NamedTuple):
    """One answer to a question: what it means, and the keyword arguments that give it."""

    meaning: str
    keywords: dict[str, Any]

    def command(self, arguments: Sequence[str]) -> str:
        """The command line that `arguments` become with this answer."""
        options = {f"--{key.replace('_', '-')}": value for key, value in self.keywords.items()}
        end = arguments.index("--") if "--" in arguments else len(arguments)
        words = ["aoi"]
        remaining = iter(arguments[:end])
        for word in remaining:
            if word in options and options[word] is not True:
                next(remaining, None)  # its earlier value
            elif word.partition("=")[0] not in options:
                words.append(word)
        for option, value in options.items():
            if value is True:
                words.append(option)
            elif isinstance(value, dict):
                for column, cells in value.items():
                    for cell in cells:
                        words += [option, f"{column}={cell}"]
            else:
                for each in value if isinstance(value, list) else [value]:
                    words += [option, each]
        return shlex.join([*words, *arguments[end:]])

    def __str__(self) -> str:
        keywords = ", ".join(f"{key}={value!r}" for key, value in self.keywords.items())
        return f"{keywords}  # {self.meaning}"


class Question(InputError):
    """A log can be read in more than one way.

    Args:
        doubt: What is open.
        choices: The answers. Each has a `meaning`, and the `keywords` to add to the call.
    """

    def __init__(self, doubt: str, choices: Sequence[Choice] = ()) -> None:
        super().__init__(doubt)
        self.choices = list(choices)
        self.columns: list[str] = []  # a line for each, with a few of its values

    def __str__(self) -> str:
        lines = self._statement()
        if self.choices:
            lines.append("Call it again with one of these:")
            lines += [f"  {choice}" for choice in self.choices]
        return "\n".join(lines)

    def lines_for(self, arguments: Sequence[str]) -> list[str]:
        """The question for a terminal, where each choice is a whole command."""
        lines = self._statement()
        if self.choices:
            lines.append("Run one of these:")
        for choice in self.choices:
            lines += [f"# {choice.meaning}", choice.command(arguments)]
        return lines

    def _statement(self) -> list[str]:
        return [self.args[0], "Its columns:", *self.columns] if self.columns else [self.args[0]]
