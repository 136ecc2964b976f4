"""The inputs of an agent that was trained through `SourceFeatures`."""

from typing import Any

from aoi_env._support.errors import NotApplicableError
from aoi_env._support.text import some
from aoi_env.envs.network_view import MASK
from aoi_env.envs.padding import PRESENT
from aoi_env.envs.simulators import ages_space, network_space
from aoi_env.envs.source_matrix import SOURCES, SourceMatrix, columns_of
from aoi_env.model.system import System


def reads_padded_matrix(space: Any) -> bool:
    return PRESENT in (columns_of(space) or ())


def matrix_for(system: System, space: Any, on_network: bool = True) -> SourceMatrix:
    """An agent's `space`, if it is that of a matrix, decides the environment, and must fit."""
    if columns_of(space):
        on_network = space[MASK].shape[0] > space[SOURCES].shape[0]
    matrix = SourceMatrix(network_space(system) if on_network else ages_space(system))
    check_matrix(space, matrix.space)
    return matrix


def check_matrix(wanted: Any, found: Any) -> None:
    """Two systems can have matrices of one shape, whose columns mean other things."""
    ours, theirs = columns_of(wanted), columns_of(found)
    if not (ours and theirs):
        return
    if ours != theirs:
        differing = some(sorted({*ours} ^ {*theirs}))
        raise NotApplicableError(f"it was trained on other features; only one side has {differing}")
    if (size := wanted[SOURCES].shape[0]) != found[SOURCES].shape[0]:
        raise NotApplicableError(
            f"it takes {size} sources, and the system has {found[SOURCES].shape[0]}; load its "
            "weights into an agent that was made for this system"
        )
