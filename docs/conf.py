"""How `make site` builds the README, these pages and the two references into one site."""

import inspect
import re
import shutil
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import typer
from pygments.lexers.special import TextLexer

from evaluation.cli.app import app as aoi

project, release = "aoi-env", metadata.version("aoi-env")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "CHANGELOG.md", "docs/*.md"]
html_theme, html_title, html_show_copyright = "furo", f"aoi-env {release}", False
default_role, myst_heading_anchors, smartquotes = "code", 3, False
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_inherit_docstrings = napoleon_attr_annotations = False
napoleon_use_ivar, toc_object_entries_show_parents = True, "hide"
napoleon_custom_sections = ["Action", "Observation", "Reward", "Episode", "Info"]

_PACKAGES = "aoi_env", "aoi_env.sb3", "policies", "evaluation"


def _api() -> str:
    text = ""
    for package in map(import_module, _PACKAGES):
        text += f"\n## `{package.__name__}`\n\n```{{eval-rst}}\n"
        text += f".. currentmodule:: {package.__name__}\n\n"
        for name in sorted(package.__all__, key=str.lower):
            is_class = inspect.isclass(getattr(package, name))
            text += f".. auto{'class' if is_class else 'function'}:: {name}\n"
            text += "   :members:\n" if is_class else ""
            # These have their shared members from a base class that is not public.
            text += "   :inherited-members: Env, VectorEnv, VecEnv\n" if "Env" in name else ""
        text += "```\n"
    return text


def _commands() -> str:
    group: Any = typer.main.get_command(aoi)
    parent, text = group.make_context("aoi", [], resilient_parsing=True), ""
    for name, command in group.commands.items():
        context = command.make_context(name, [], parent, resilient_parsing=True)
        usage = " ".join(["aoi", name, *command.collect_usage_pieces(context)])
        text += f"\n## `aoi {name}`\n\n{command.help}\n\n```text\n{usage}\n```\n\n"
        records = list(filter(None, (own.get_help_record(context) for own in command.params)))
        text += "| argument | meaning |\n| --- | --- |\n" if records else ""
        for flag, meaning in records:
            plain = re.sub(r"[|<\[*_]", r"\\\g<0>", meaning)
            text += "| `{}` | {} |\n".format(flag.replace("|", r"\|"), plain)
        examples = [line.strip() for line in command.epilog.splitlines()[2:]]
        text += "\n```sh\n{}\n```\n".format("\n".join(examples))
    return text


def _contents(readme: str) -> str:
    pages = dict.fromkeys(re.findall(r"\]\(([\w/]+)\.md\)", readme.partition("## Manual")[2]))
    return "\n```{{toctree}}\n:hidden:\n\n{}\n```\n".format("\n".join(pages))


def _complete(site: Any, page: str, source: list[str]) -> None:
    made = {"README": lambda: _contents(source[0]), "docs/api": _api, "docs/commands": _commands}
    source[0] += made.get(page, str)()
    source[0] = re.sub(r"\[(`[\w.]+`)\]\(api\.md\)", r"{any}\1", source[0])


def _is_left_out(site: Any, kind: str, name: str, member: Any, *rest: Any) -> bool | None:
    """A named tuple's fields stand under its Attributes, and `simulator` is not public."""
    return True if type(member).__name__ == "_tuplegetter" or name == "simulator" else None


def _make_index(site: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(site.outdir, "README.html"), Path(site.outdir, "index.html"))


def setup(site: Any) -> None:
    site.add_lexer("csv", TextLexer)
    site.connect("source-read", _complete)
    site.connect("autodoc-skip-member", _is_left_out)
    site.connect("build-finished", _make_index)
