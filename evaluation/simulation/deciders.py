"""From a policy that is written in Python to a decider: a callable on a batch of paths."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from aoi_env._util.arrays import Floats
from aoi_env._util.errors import InputError, brief
from aoi_env.engine.measures import tails
from aoi_env.engine.variates import variates
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.source_features import SourceFeatures, columns_of
from aoi_env.envs.spaces import AgesLayout, Layout
from aoi_env.model.links import may_idle
from aoi_env.model.matching import mismatches
from evaluation.simulation import probes, wrapped
from evaluation.simulation.plan import BATCHES, Setup
from evaluation.simulation.probes import Predictor
from evaluation.simulation.wrapped import NETWORK, POLLING, Wrap
from policies.learned import sb3
from policies.live.policy import LivePolicy
from policies.policy import Policy
from policies.rollout import TalliedPaths

Actions = np.ndarray | list[Any]  # one for each path, as the policy gave them


class Decider(ABC):
    """Chooses the next action on each of its paths."""

    paths: TalliedPaths
    chunk: int  # as for a `Driver`
    doubts: Sequence[str] = ()  # likewise

    @abstractmethod
    def __call__(self) -> Actions | None:
        """An action for each path, which has yet to be checked; or `None` if it has taken them."""


def paths_for(setup: Setup, rows: int, scale: Floats, may_idle: bool) -> TalliedPaths:
    """The first paths of a run's seed, with the measures that the run needs."""
    system = setup.system
    is_light = setup.profile.is_pattern and not system.features and system.scov.max() <= 1
    measures = variates(system, scale, by_ages=not is_light)
    if setup.tails:
        measures.append(tails(system))
    return TalliedPaths(system, rows, setup.seed, scale, measures, may_idle, setup.first_row)


def decider_for(setup: Setup) -> Decider | None:
    """The decider of a run's policy, or `None` if its compiled rule can run as it is."""
    policy = setup.profile.policy
    wrap = setup.wrap or _wrap_attribute(policy)
    if wrap is not None and not (callable(wrap) and hasattr(policy, "predict")):
        raise InputError("wrap is a function of an environment, and is for an object with predict")
    space = getattr(policy, "observation_space", None)
    if sb3.reads_padded_matrix(space):
        return _Wrapped(setup, wrap, SourceFeatures)
    if masking := sb3.masking_of(policy):
        return _Wrapped(setup, wrap, masking)
    if wrap is SourceFeatures:  # this wrapper's work can be done for all paths at once
        return _Predicting(setup, is_wrapped=True)
    if wrap or sb3.is_padded(space):
        return _Wrapped(setup, wrap, lambda env: env)
    if setup.profile.rule:
        return None
    if hasattr(policy, "predict"):
        return _Predicting(setup, is_wrapped=False)
    if setup.env is not None:
        raise InputError("env is for an object with predict; a function always gets the ages")
    return _OfTheAges(setup)


def _wrap_attribute(policy: Any) -> Any:
    """A policy's own `wrap`. On its class only a class counts, as a method may have that name."""
    own = getattr(policy, "__dict__", {})
    if "wrap" in own:
        return own["wrap"]
    shared = getattr(type(policy), "wrap", None)
    return shared if isinstance(shared, type) else None


class _OfTheAges(Decider):
    """A function of the ages in time units. It gets one path, since it may keep state."""

    chunk = 1000

    def __init__(self, setup: Setup) -> None:
        self._function = setup.profile.policy
        self.paths = paths_for(setup, 1, age_scale(setup.system), may_idle(setup.system))

    def __call__(self) -> Actions:
        return [self._function(self.paths.ages[0])]


class _Predicting(Decider):
    """An object with `predict`, on the paths' own observations or on their matrix of features.

    It gets many paths at once if it takes a batch and keeps the rows apart, and else one.
    `is_wrapped` says that the user gave `SourceFeatures` as its `wrap`.
    """

    chunk = 100

    def __init__(self, setup: Setup, is_wrapped: bool) -> None:
        system = setup.system
        policy = setup.profile.policy
        space = getattr(policy, "observation_space", None)
        transforms: list[sb3.Transform] = []
        if is_wrapped or columns_of(space):
            matrix = sb3.matrix_for(system, space, setup.env != POLLING)
            transforms.append(matrix)
            self._on_network = matrix.is_network
        elif isinstance(policy, LivePolicy) and setup.env is None:
            self._on_network = not system.features <= {"loss"}
        else:
            self._on_network = isinstance(space, gymnasium.spaces.Dict) or setup.env == NETWORK
        if self._on_network and setup.env == POLLING:
            raise InputError(f"its observation_space is a Dict, which {POLLING} does not give")

        learned = sb3.inputs_of(policy, system, [SourceFeatures] if is_wrapped else None)
        self._inputs = learned._replace(transforms=transforms + learned.transforms)
        reordered = mismatches(sb3.trained_on(policy) or system, system)
        self.doubts = [*learned.doubts, *reordered, *sb3.unknown_masks(policy)]

        # A batch that is not square shows up a `predict` that reduces along the wrong axis.
        many = BATCHES + 1 if len(system) == BATCHES else BATCHES
        if sb3.is_model(policy):
            batching = probes.Batching(takes_batches=True, keeps_paths_apart=True)
        elif isinstance(policy, LivePolicy):  # it learns along its path, so it gets one long one
            batching = probes.Batching(takes_batches=True, keeps_paths_apart=False)
        else:
            seen = Layout.of(system).space() if self._on_network else len(system)
            batching = probes.batching_of(policy, probes.RandomBatches(seen, many, self._inputs))
        self._predictor = Predictor(policy, batching.takes_batches)
        rows = many if batching.keeps_paths_apart else 1
        made_for = getattr(policy, "system", system) if isinstance(policy, Policy) else system
        idles = self._on_network or may_idle(system)
        self.paths = paths_for(setup, rows, age_scale(made_for), idles)
        self._layout = Layout.of(system) if self._on_network else AgesLayout(len(system))

    def __call__(self) -> Actions:
        paths = self.paths
        seen = paths.observe(self._layout)
        masks = probes.masks_of(seen) if self._predictor.takes_masks else None
        starts = np.full(len(paths), paths.steps == 0)
        answer = self._predictor(self._inputs(seen), starts, masks)
        actions = np.ravel(answer)
        if len(actions) != len(paths):
            raise InputError(f"predict must give one source per observation, not {brief(answer)}")
        return actions


class _Wrapped(Decider):
    """An object with `predict`, behind wrappers round a real environment for each path.

    The wrappers are the user's `wrap`, or else the `implied` ones. A Stable-Baselines3 model is
    known to keep paths apart, so it gets many. Any other object gets one.
    """

    chunk = 20

    def __init__(self, setup: Setup, wrap: Wrap | None, implied: Wrap) -> None:
        system = setup.system
        policy = setup.profile.policy
        self._predictor = Predictor(policy, takes_batches=sb3.is_model(policy))
        rows = BATCHES if self._predictor.takes_batches else 1
        self.paths = paths_for(setup, rows, age_scale(system), may_idle=True)
        around = wrap or implied
        env = setup.ask(wrapped.environment_for, system, policy, around, setup.env)
        self._copies: wrapped.Copies = setup.ask(
            wrapped.Copies, env, around, self.paths, setup.policy_seed
        )

        first = self._copies.envs[0]
        sb3.check_matrix(getattr(policy, "observation_space", None), first.observation_space)
        given = [type(layer) for layer in sb3.layers_of(first)] if wrap else None
        self._inputs = sb3.inputs_of(policy, system, given)
        self.doubts = self._inputs.doubts + sb3.masks_left_out(policy, first)

    def __call__(self) -> None:
        copies = self._copies
        masks = copies.masks() if self._predictor.takes_masks else None
        answer = self._predictor(self._inputs(copies.observe()), copies.starts.copy(), masks)
        copies.step(answer if self._predictor.takes_batches else [np.squeeze(answer)[()]])
