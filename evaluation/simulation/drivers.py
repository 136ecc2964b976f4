"""The ways to drive paths: a compiled rule, a function, or an object with `predict`."""

import copy
import inspect
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, cast

import gymnasium
import numpy as np

from aoi_env._jit.foreign import is_foreign, seed_foreign
from aoi_env._util.arrays import Flags, Floats, Ints, Streams
from aoi_env._util.errors import InputError, NotApplicableError, brief
from aoi_env.engine import measures
from aoi_env.engine.measures import STEP_COSTS, TAIL_FIELDS, TAILS
from aoi_env.engine.paths import Batch
from aoi_env.engine.step import GAPS, Observer
from aoi_env.envs.env import NetworkEnv, PollingEnv
from aoi_env.envs.scaling import age_scale
from aoi_env.envs.simulator import bad_action, one_row
from aoi_env.envs.single import SingleEnv
from aoi_env.envs.source_features import SourceFeatures, columns_of
from aoi_env.envs.spaces import PRESENT, Layout
from aoi_env.model.identity import users_features
from aoi_env.model.links import masks_actions, may_idle
from aoi_env.model.matching import mismatches
from aoi_env.model.objectives import FEATURE_COST
from aoi_env.model.system import System, objective_of
from aoi_env.model.time_scales import large_buckets
from evaluation.simulation import probes
from evaluation.simulation.plan import Ask, Plan, Profile
from policies.learned import sb3
from policies.learned.sb3 import check_matrix, matrix_for, reads_padded_matrix, shape_of
from policies.live.policy import LivePolicy
from policies.policy import Policy, needs_the_network
from policies.rollout import TalliedPaths, roots_of
from policies.rule import Rule

# Calls an object's `predict` with those keywords that it takes.


class Predictor:
    def __init__(self, policy: Any) -> None:
        parameters = inspect.signature(policy.predict).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        usual = "state", "episode_start", "deterministic"
        self._keywords = [key for key in usual if takes_any or key in parameters]
        self.takes_masks = "action_masks" in parameters

    def __call__(
        self, policy: Any, observation: Any, state: Any, starts: Any, masks: Any = None
    ) -> tuple[Any, Any]:
        """`policy` may be a copy. The masks are by default the observation's own."""
        offered = {"state": state, "episode_start": starts, "deterministic": True}
        keywords = {key: offered[key] for key in self._keywords}
        if self.takes_masks:
            keywords["action_masks"] = masks_of(observation) if masks is None else masks
        answer = policy.predict(observation, **keywords)
        return answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)


def masks_of(observation: Any) -> Flags:
    """`Polling-v0` closes no action."""
    if isinstance(observation, dict):
        return np.array(observation["action_mask"], bool)
    return np.ones(np.shape(observation), bool)


# Drives paths through a user's wrappers.
#
# Each path has a real environment under the wrappers, so that they find all that they were written
# for. The tallied paths have the same random streams, and take the actions that reach it.

POLLING, NETWORK = "Polling-v0", "Network-v0"
Wrap = Callable[[gymnasium.Env[Any, Any]], gymnasium.Env[Any, Any]]


class _Tap(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Starts as a tallied path does, never starts again, and keeps the actions that pass it."""

    def __init__(self, env: SingleEnv, root: int) -> None:
        super().__init__(env)
        self.taken: list[int] = []
        env.reset(seed=0)
        env._simulator.roots[0] = root
        self._latest = env.reset(options={"ages": np.zeros(len(env.system))})

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return copy.deepcopy(self._latest)

    def step(self, action: Any) -> Any:
        stepped = super().step(action)
        self.taken.append(int(action))
        self._latest = stepped[0], stepped[4]
        return stepped


def is_padded(policy: Any) -> bool:
    space = getattr(policy, "observation_space", None)
    return isinstance(space, gymnasium.spaces.Dict) and PRESENT in space.spaces


def environment_for(system: System, policy: Any, wrap: Wrap, name: str | None) -> SingleEnv:
    """The first that the wrappers turn into the policy's own spaces."""
    wanted, found = getattr(policy, "observation_space", None), []
    for env in _candidates(system, policy, name):
        if wanted is None:
            return env
        found.append(shape_of(_wrapped(wrap, _Tap(copy.deepcopy(env), 0)).observation_space))
        if found[-1] == shape_of(wanted):
            return env
    raise InputError(
        f"it takes observations of shape {shape_of(wanted)}, and wrap gives {found[0]}; pass the "
        "wrappers that it was trained with, and a system of the same size"
    )


def _candidates(system: System, policy: Any, name: str | None) -> Iterator[SingleEnv]:
    actions = int(getattr(getattr(policy, "action_space", None), "n", 0))
    if is_padded(policy) and actions <= len(system):
        size = shape_of(policy.observation_space)[PRESENT][0]
        if size < len(system):
            raise NotApplicableError(f"it is for up to {size} sources, not {len(system)}")
        actions = size + 1
    is_dict = isinstance(getattr(policy, "observation_space", None), gymnasium.spaces.Dict)
    is_dict = is_dict or needs_the_network(policy)
    if name == POLLING or (name is None and not is_dict and actions <= len(system)):
        if masks_actions(system):
            raise InputError(
                f"wrap cannot run {POLLING} where a source can be closed; use {NETWORK}"
            )
        yield PollingEnv(system)
        return
    if actions <= len(system) + 1 and not is_padded(policy):
        yield NetworkEnv(system)
    if actions > len(system):
        yield NetworkEnv(system, max_sources=actions - 1)


def _wrapped(wrap: Wrap, env: _Tap) -> Any:
    outer = wrap(env)
    if not isinstance(outer, gymnasium.Env):
        raise InputError(f"wrap must return one gymnasium.Env, not {brief(outer)}")
    for layer in layers_of(outer):
        if vars(layer).get("_update_running_mean") and "obs_rms" in vars(layer):
            raise InputError(
                f"wrap's {type(layer).__name__} would go on learning; give it the trained obs_rms, "
                "and set update_running_mean = False"
            )
    return outer


def layers_of(env: Any) -> Iterator[Any]:
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


class WrappedCopies:
    def __init__(self, env: SingleEnv, wrap: Wrap, roots: Streams, seed: int) -> None:
        rows = len(roots)
        self._taps = [_Tap(copy.deepcopy(env), root) for root in roots]
        self.envs = [_wrapped(wrap, tap) for tap in self._taps]
        self.simulators = [cast(SingleEnv, tap.env)._simulator for tap in self._taps]
        seeds = np.random.SeedSequence(seed).generate_state(rows).tolist()
        self._seen = [env.reset(seed=each)[0] for env, each in zip(self.envs, seeds, strict=True)]
        self._sources, self.starts = len(env.system), np.ones(rows, bool)

    def observe(self) -> Any:
        first = self._seen[0]
        if isinstance(first, dict):
            return {key: np.array([each[key] for each in self._seen]) for key in first}
        return np.array(self._seen)

    def masks(self) -> Any:
        if not self.envs[0].has_wrapper_attr("action_masks"):
            return np.ones((len(self.envs), self.envs[0].action_space.n), bool)
        return np.array([env.get_wrapper_attr("action_masks")() for env in self.envs])

    def step(self, actions: Any) -> Ints:
        """Returns what reached each environment. A wrapper's own time limit resets it alone."""
        if len(actions) != len(self.envs):
            raise InputError(f"predict must give one action per observation, not {brief(actions)}")
        for row, (env, action) in enumerate(zip(self.envs, actions, strict=True)):
            self._seen[row], _, terminated, truncated, _ = env.step(action)
            self.starts[row] = terminated or truncated
            if self.starts[row]:
                self._seen[row] = env.reset()[0]
        if any(len(tap.taken) != 1 for tap in self._taps):
            raise InputError("wrap must take exactly one step of the environment for each action")
        return np.minimum([tap.taken.pop() for tap in self._taps], self._sources)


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
        observers = [*measures.variate_observers(system, not is_light), *[TAILS] * self.tails]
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
    is_special = reads_padded_matrix(space) or sb3.masking_of(policy)
    if wrap is SourceFeatures and not is_special:  # it is made for all paths at once
        return _PredictDriver(setup._replace(wrap=wrap))
    if wrap or is_special or is_padded(policy):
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
        self._inputs = sb3.UNCHANGED
        if columns_of(space) or setup.wrap:
            matrix = matrix_for(system, space, env != POLLING)
            self._inputs, self._on_network = sb3.Inputs([matrix], []), matrix.is_network
        if self._on_network and env == POLLING:
            raise InputError(f"its observation_space is a Dict, which {POLLING} does not give")
        self._predict, self._state = Predictor(policy), None
        if is_model := sb3.is_model(policy):
            self._inputs = sb3.inputs_of(policy, system)
        self.doubts = self._inputs.doubts + mismatches(self._inputs.trained_on or system, system)
        self.doubts += sb3.unknown_masks(policy)
        # A batch that is not square shows up a `predict` that reduces along the wrong axis.
        size, layout = len(system), Layout.of(system) if self._on_network else None
        trial = probes.BatchTrial(
            self._predict, _ROWS + (size == _ROWS), size, layout, self._inputs.__call__
        )
        # A live scheduler learns along its path, so it gets one long one.
        mixes = is_live or (not is_model and probes.mixes_paths(policy, trial))
        self._is_batched = mixes or probes.takes_batches(policy, trial)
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
            sb3.is_model(policy),
            wrap or sb3.masking_of(policy) or (lambda env: env),
        )
        rows = _ROWS if self._is_batched else 1
        base = ask(environment_for, system, policy, around, setup.env)
        # When such a feature draws may depend on when it is looked at, so its state is copied over.
        self._copies_state = bool(users_features(system)) or "channel" in system.features
        each_step = [STEP_COSTS[FEATURE_COST]] * (objective_of(system) is FEATURE_COST)
        self.paths = setup.paths(rows, age_scale(system), False, True, *each_step)
        roots = roots_of(setup.seed, rows, setup.first_row)
        self._copies = ask(WrappedCopies, base, around, roots, setup.policy_seed)
        check_matrix(
            getattr(policy, "observation_space", None), self._copies.envs[0].observation_space
        )
        self._inputs = sb3.UNCHANGED
        if self._is_batched and wrap:
            layers = layers_of(self._copies.envs[0])
            self._inputs = sb3.inputs_after_wrap(policy, list(map(type, layers)))
        elif self._is_batched:
            self._inputs = sb3.inputs_of(policy, system)
        self.doubts = self._inputs.doubts + sb3.masks_left_out(policy, self._copies.envs[0])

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


# Advances a driver's paths along a plan, and keeps their batches.

_STEADY = 5  # mean service times, by which credit in its steady state may fall


class Simulation:
    """Each field of `batches` has a row per batch."""

    def __init__(self, driver: Driver, plan: Plan) -> None:
        self.driver, self.plan, self.stages_done = driver, plan, 0
        self.drained = 0  # the steps before the plan's own warm-up
        self.batches: Batch = {}

    def advance(self, stages: int) -> Iterator[int]:
        """Until it has done so many stages. It yields the planned steps of each short part."""
        if not self.stages_done:
            yield from self._drain()
        for stage in self.plan.stages[self.stages_done : stages]:
            kept, tails = [], {key: self.batches.pop(key, np.zeros(1)) for key in TAIL_FIELDS}
            for cut in stage.cuts:
                yield from self._until(self.drained + cut.step)
                batch = self.driver.paths.end_batch(cut.row)
                if cut.kept:  # the tails are too large to keep for each batch
                    tails = {key: tails[key] + batch.pop(key) for key in tails if key in batch}
                    kept.append(batch)
            added = stacked(kept)
            self.batches = {key: self._joined(key, sums) for key, sums in added.items()} | tails
            self.stages_done += 1

    def _until(self, step: int) -> Iterator[int]:
        while steps := min(self.driver.chunk, step - self.driver.paths.steps):
            self.driver.advance(steps)
            yield steps

    def _drain(self) -> Iterator[int]:
        """Goes on while a large bucket falls, if it can be empty within the plan's limit."""
        paths, most = self.driver.paths, self.plan.draining
        if not most:
            return
        system, is_large = paths.system, large_buckets(paths.system)
        noise = (_STEADY * system.means * (1 + system.scov))[is_large]
        shortest = max(self.plan.warmup, self.plan.stages[-1].cuts[-1].step // 10)
        while self.drained < most:
            before, stretch = (
                paths.state.station["credit"][:, is_large],
                max(shortest, self.drained // 4),
            )
            self.drained += stretch
            yield from (0 for _ in self._until(self.drained))
            after = paths.state.station["credit"][:, is_large]
            fall = before - after
            if not ((fall > noise) & (after * stretch < fall * most)).any():
                return

    def _joined(self, key: str, added: Any) -> Any:
        """The number of batches stays. One path's merge in pairs, and many paths are one each."""
        if (earlier := self.batches.get(key)) is None:
            return added
        if len(added) == len(earlier):
            return earlier + added
        return np.vstack([earlier[::2] + earlier[1::2], added])


def stacked(batches: list[Batch]) -> Batch:
    return {key: np.vstack([batch[key] for batch in batches]) for key in batches[0]}
