"""The ways to drive paths: a compiled rule, a function, or an object with `predict`."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import gymnasium
import numpy as np

from aoi_env._support.arrays import Floats, Ints
from aoi_env._support.errors import InputError, brief
from aoi_env._support.foreign import is_foreign, seed_foreign
from aoi_env.engine import control_variates
from aoi_env.engine.costs import STEP_COSTS, TAILS
from aoi_env.engine.observers import GAPS, Observer
from aoi_env.envs.network_view import Layout
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.simulator import bad_action, one_row
from aoi_env.envs.source_features import SourceFeatures
from aoi_env.envs.source_matrix import columns_of
from aoi_env.model.identity import users_features
from aoi_env.model.links import may_idle
from aoi_env.model.matching import mismatches
from aoi_env.model.objectives import FEATURE_COST
from aoi_env.model.system import System, objective_of
from evaluation.simulation import batching, wrapped
from evaluation.simulation.predicting import Predictor, masks_of
from evaluation.simulation.profile import Ask, Profile
from evaluation.simulation.wrapped import NETWORK, POLLING, Wrap
from policies.learned import sb3_inputs, sb3_masks
from policies.learned.matrix_inputs import check_matrix, matrix_for, reads_padded_matrix
from policies.live.policy import LivePolicy
from policies.protocol.policy import Policy
from policies.protocol.rule import Rule
from policies.protocol.tallied_paths import TalliedPaths, roots_of

_ROWS = 32


class Setup(NamedTuple):
    system: System
    profile: Profile
    ask: Ask
    env: str | None  # whose observation an object with `predict` meets
    wrap: Wrap | None
    tails: bool
    seed: int
    first_row: int = 0  # of the seed's paths; a replication is one of the later ones

    @property
    def policy_seed(self) -> int:
        """For a policy's own draws."""
        later = np.random.SeedSequence([self.seed, self.first_row]).generate_state(1)
        return int(later[0]) if self.first_row else self.seed

    def paths(
        self, rows: int, scale: Floats, history: bool, may_idle: bool, *more: Observer
    ) -> TalliedPaths:
        system, profile = self.system, self.profile
        is_light = profile.is_pattern and not system.features and system.scov.max() <= 1
        observers = [*control_variates.observers_of(system, not is_light), *[TAILS] * self.tails]
        observers += [*more] if profile.is_fixed else [GAPS, *more]
        return TalliedPaths(
            system, rows, self.seed, scale, observers, history, may_idle, self.first_row
        )


class Driver(Protocol):
    paths: TalliedPaths
    chunk: int  # steps that pass in a blink, so that progress and Ctrl-C answer
    doubts: Sequence[str] = ()

    def advance(self, steps: int) -> None: ...


def wrap_of(policy: Any) -> Any:
    """A class's attribute counts only if it is a class, since a method may have that name."""
    shared = getattr(type(policy), "wrap", None)
    return getattr(policy, "__dict__", {}).get("wrap", shared if isinstance(shared, type) else None)


def make_driver(setup: Setup) -> Driver:
    policy = setup.profile.policy
    wrap = setup.wrap or wrap_of(policy)
    if wrap is not None and not (callable(wrap) and hasattr(policy, "predict")):
        raise InputError("wrap is a function of an environment, and is for an object with predict")
    space = getattr(policy, "observation_space", None)
    is_special = reads_padded_matrix(space) or sb3_masks.masking_of(policy)
    if wrap is SourceFeatures and not is_special:  # it is made for all paths at once
        return _PredictDriver(setup._replace(wrap=wrap))
    if wrap or is_special or wrapped.is_padded(policy):
        wrap = wrap or (SourceFeatures if reads_padded_matrix(space) else None)
        return _WrappedDriver(setup._replace(wrap=wrap))
    if setup.profile.rule:
        return _CompiledDriver(setup, setup.profile.rule)
    if hasattr(policy, "predict"):
        return _PredictDriver(setup)
    if setup.env is not None:
        raise InputError("env is for an object with predict; a function always gets the ages")
    return _FunctionDriver(setup)


class _CompiledDriver(Driver):
    def __init__(self, setup: Setup, rule: Rule) -> None:
        policy = setup.profile.policy
        self.paths = setup.paths(1, policy.age_scale, rule.reads_history, rule.idles)
        self.chunk = max(1, int(4_000_000 / rule.work))
        self._ask: Ask = operator.call
        if is_foreign(rule.decide):
            self._ask = setup.ask
            seed_foreign(setup.policy_seed)
        memory = self._ask(policy.initial_memory, 1, setup.policy_seed)[0]
        self._follow = self._ask(self.paths.follower, rule, memory)

    def advance(self, steps: int) -> None:
        self._ask(self._follow, steps)


class _FunctionDriver(Driver):
    """One path, since a function may keep state of its own."""

    chunk = 1000

    def __init__(self, setup: Setup) -> None:
        self.paths = setup.paths(1, age_scale(setup.system), False, may_idle(setup.system))
        self._function, self._ask = setup.profile.policy, setup.ask

    def advance(self, steps: int) -> None:
        sources = np.zeros(1, np.int64)
        clocks, born = self.paths.state.path["clock"], self.paths.state.born[0]
        for _ in range(steps):
            sources[0] = _source(self._ask(self._function, clocks[0] - born), self.paths)
            self.paths.poll(sources)


class _PredictDriver(Driver):
    """Many paths at once if `predict` takes a batch and keeps its rows apart, and else one."""

    chunk = 100

    def __init__(self, setup: Setup) -> None:
        system, policy, env = setup.system, setup.profile.policy, setup.env
        self._policy, self._ask = policy, setup.ask
        space = getattr(policy, "observation_space", None)
        self._on_network = isinstance(space, gymnasium.spaces.Dict) or env == NETWORK
        is_live = isinstance(policy, LivePolicy)
        self._on_network |= is_live and env is None and not system.features <= {"loss"}
        self._inputs = sb3_inputs.UNCHANGED
        if columns_of(space) or setup.wrap:
            matrix = matrix_for(system, space, env != POLLING)
            self._inputs, self._on_network = sb3_inputs.Inputs([matrix], []), matrix.is_network
        if self._on_network and env == POLLING:
            raise InputError(f"its observation_space is a Dict, which {POLLING} does not give")
        self._predict, self._state = Predictor(policy), None
        if is_model := sb3_inputs.is_model(policy):
            self._inputs = sb3_inputs.inputs_of(policy, system)
        self.doubts = self._inputs.doubts + mismatches(self._inputs.trained_on or system, system)
        self.doubts += sb3_masks.unknown_masks(policy)
        # A batch that is not square shows up a `predict` that reduces along the wrong axis.
        size, layout = len(system), Layout.of(system) if self._on_network else None
        trial = batching.BatchTrial(
            self._predict, _ROWS + (size == _ROWS), size, layout, self._inputs.__call__
        )
        # A live scheduler learns along its path, so it gets one long one.
        mixes = is_live or (not is_model and batching.mixes_paths(policy, trial))
        self._is_batched = mixes or batching.takes_batches(policy, trial)
        rows = trial.rows if self._is_batched and mixes is False else 1
        idles = self._on_network or may_idle(system)
        made_for = getattr(policy, "system", system) if isinstance(policy, Policy) else system
        self.paths = setup.paths(rows, age_scale(made_for), self._on_network, idles)

    def advance(self, steps: int) -> None:
        paths, rows = self.paths, len(self.paths.roots)
        for _ in range(steps):
            seen = paths.observe_network() if self._on_network else paths.observe_ages()
            shown, masks = self._inputs(seen), masks_of(seen) if self._predict.takes_masks else None
            if not self._is_batched:
                shown, masks = one_row(shown), None if masks is None else masks[0]
            given = shown, self._state, np.full(rows, paths.steps == 0), masks
            actions, self._state = self._ask(self._predict, self._policy, *given)
            paths.poll(self._sources(actions, rows))

    def _sources(self, actions: Any, rows: int) -> Ints:
        sources = np.asarray(actions).ravel()
        if len(sources) != rows:
            raise InputError(f"predict must give one source per observation, not {brief(actions)}")
        is_whole = sources.dtype.kind in "iu"
        if not (is_whole and 0 <= sources.min() <= sources.max() < self.paths.actions):
            sources = np.array([_source(action, self.paths) for action in sources.tolist()])
        return sources.astype(np.int64)


class _WrappedDriver(Driver):
    """Many paths at once for a Stable-Baselines3 model, which is known to keep them apart."""

    chunk = 20

    def __init__(self, setup: Setup) -> None:
        system, policy, ask, wrap = setup.system, setup.profile.policy, setup.ask, setup.wrap
        self._policy, self._ask, self._predict, self._state = policy, ask, Predictor(policy), None
        self._is_batched, around = (
            sb3_inputs.is_model(policy),
            wrap or sb3_masks.masking_of(policy) or (lambda env: env),
        )
        rows = _ROWS if self._is_batched else 1
        base = ask(wrapped.environment_for, system, policy, around, setup.env)
        # When such a feature draws may depend on when it is looked at, so its state is copied over.
        self._copies_state = bool(users_features(system)) or "channel" in system.features
        each_step = [STEP_COSTS[FEATURE_COST]] * (objective_of(system) is FEATURE_COST)
        self.paths = setup.paths(rows, age_scale(system), False, True, *each_step)
        roots = roots_of(setup.seed, rows, setup.first_row)
        self._copies = ask(wrapped.WrappedCopies, base, around, roots, setup.policy_seed)
        check_matrix(
            getattr(policy, "observation_space", None), self._copies.envs[0].observation_space
        )
        self._inputs = sb3_inputs.UNCHANGED
        if self._is_batched and wrap:
            layers = wrapped.layers_of(self._copies.envs[0])
            self._inputs = sb3_inputs.inputs_after_wrap(policy, list(map(type, layers)))
        elif self._is_batched:
            self._inputs = sb3_inputs.inputs_of(policy, system)
        self.doubts = self._inputs.doubts + sb3_masks.masks_left_out(policy, self._copies.envs[0])

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            for row, simulator in enumerate(self._copies.simulators if self._copies_state else ()):
                self.paths.copy_features(row, simulator)
            self.paths.poll(self._ask(self._step))

    def _step(self) -> Ints:
        copies = self._copies
        shown = self._inputs(copies.observe())
        masks = copies.masks() if self._predict.takes_masks else None
        if not self._is_batched:
            shown, masks = one_row(shown), None if masks is None else masks[0]
        actions, self._state = self._predict(
            self._policy, shown, self._state, copies.starts.copy(), masks
        )
        sources: Ints = copies.step(actions if self._is_batched else [np.squeeze(actions)[()]])
        return sources


def _source(action: Any, paths: TalliedPaths) -> int:
    try:
        source = operator.index(action)
    except TypeError:
        raise bad_action(action, paths.system, paths.may_idle) from None
    if not 0 <= source < paths.actions:
        raise bad_action(source, paths.system, paths.may_idle)
    return source
