"""What all figures share: one look per policy, the bounds, and atomic saving."""

import zlib
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from aoi_env._support import fonts
from aoi_env._support.errors import InputError
from aoi_env.files import disk

_FORMATS = ("png", "pdf", "svg")
# Colours that colour-blind readers can tell apart, from Okabe and Ito's and Paul Tol's palettes.
_BLUE, _ORANGE, _GREEN, _RED, _PINK = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
_SKY, _INDIGO, _WINE, _OLIVE, _GREY = "#56B4E9", "#332288", "#882255", "#999933", "#666666"


class Look(NamedTuple):
    color: str
    marker: str  # tells policies apart in black and white


_LOOKS = {
    "round-robin": Look(_GREY, "s"),
    "shared-queue": Look("#333333", "D"),
    "pattern": Look("#663333", "p"),
    "closed-form": Look("#225555", "d"),
    "insertion-search": Look(_BLUE, "o"),
    "spms-2": Look(_SKY, "^"),
    "annealed": Look(_GREEN, "P"),
    "uniform": Look("#AAAAAA", "x"),
    "probabilistic": Look(_ORANGE, "v"),
    "spms-1": Look(_PINK, "<"),
    "max-age": Look(_OLIVE, "+"),
    "max-weight": Look("#EE8866", ">"),
    "whittle": Look(_RED, "D"),
    "variance-index": Look(_WINE, "X"),
    "relaxed-index": Look("#5588AA", "d"),
    "adaptive-index": Look("#DDAA33", "o"),
    "edf": Look("#BB5566", "v"),
    "look-ahead": Look(_INDIGO, "h"),
    "optimal": Look("#000000", "*"),
    "ppo": Look("#AA4499", "H"),
    "network-ppo": Look("#117733", "*"),
    "set-ppo": Look("#EE7733", "o"),
    "dqn": Look("#44AA99", "8"),
}
_SPARE = ("#CC6677", "#994455", "#AA3377", "#6699CC", "#997700", "#004488")  # for users' policies

BOUND_LINES: dict[str, dict[str, Any]] = {
    "age_agnostic": {"label": "age-agnostic bound", "color": "k", "ls": "--", "lw": 1},
    "any": {"label": "bound for any policy", "color": "k", "ls": ":", "lw": 1},
    "tight": {"label": "tight bound", "color": "k", "ls": "-.", "lw": 1},
    "objective": {"label": "bound on the objective", "color": "k", "ls": "-", "lw": 1},
}


def look(policy: str) -> Look:
    """The same for a policy in every figure, whatever its options."""
    digest = zlib.crc32(policy.encode())
    spare = Look(_SPARE[digest % len(_SPARE)], "1234"[digest // len(_SPARE) % 4])
    return _LOOKS.get(policy.partition(":")[0], spare)


def check_path(path: Path) -> None:
    if path.suffix[1:].lower() not in _FORMATS:
        raise InputError(f"cannot tell the format of {path}; end it in .png, .pdf or .svg")
    disk.check_writable(path)


def save(figure: Figure, path: Path) -> None:
    check_path(path)
    fonts.add_fallbacks(figure)
    with disk.replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)


def save_for_print(figure: Figure, stem: Path) -> None:
    for suffix in (".png", ".pdf"):
        save(figure, stem.with_name(stem.name + suffix))
