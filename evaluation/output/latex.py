"""Any text as LaTeX that needs no package."""

import itertools
import unicodedata
from collections.abc import Iterable

from aoi_env._support.text import printable

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_MATHS = {
    **{chr(ord("α") + n): name for n, name in enumerate(_GREEK.split()) if name != "omicron"},
    **dict(zip("ΓΔΘΛΞΠ", ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi"), strict=True)),
    **dict(zip("ΣΦΨΩµ", ("Sigma", "Phi", "Psi", "Omega", "mu"), strict=True)),
    **dict(zip("±∞×≤≥≠", ("pm", "infty", "times", "le", "ge", "ne"), strict=True)),
    **dict(zip("≈·→←∑√", ("approx", "cdot", "to", "gets", "sum", "surd"), strict=True)),
}
_SPELLED = (
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after a line break they would be its arguments
    | {sign: f"$\\{name}$" for sign, name in _MATHS.items()}
    | {sign: f"$_{n}$" for n, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {sign: f"$^{n}$" for n, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "°": r"$^\circ$",
        "−": "$-$",
        "–": "--",
        "—": "---",
        "…": r"\dots{}",
    }
)
_BUILT_IN_LETTERS = "ßæÆøØœŒłŁ‘’“”"
_OGONEK = "\u0328"  # the one accent that the default fonts lack


def latex(text: str) -> str:
    """Other scripts stay as they are under XeLaTeX and LuaLaTeX, and pdfLaTeX spells them out."""
    runs = itertools.groupby(unicodedata.normalize("NFC", printable(text)), _is_known)
    return "".join(
        _spelled(run) if is_known else _by_engine("".join(run)) for is_known, run in runs
    )


def _is_known(sign: str) -> bool:
    parts = unicodedata.normalize("NFD", sign)
    is_latin = sign < "\u0180" and parts[0].isascii() and _OGONEK not in parts
    return is_latin or sign in _SPELLED or sign in _BUILT_IN_LETTERS


def _spelled(signs: Iterable[str]) -> str:
    return "".join(_SPELLED.get(sign, sign) for sign in signs)


def _by_engine(text: str) -> str:
    return rf"\ifdefined\Umathchar {text}\else {_spelled(ascii(text)[1:-1])}\fi{{}}"
