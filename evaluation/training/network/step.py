"""The compiled step of training: it polls, shapes the cost, and writes what the learner sees."""

import math
from collections.abc import Callable
from typing import NamedTuple

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.compiled import kernel, specialise
from aoi_env._support.intrinsics import pointer_to
from aoi_env.engine.observation import Observe, Observed
from aoi_env.engine.step import Step, World
from aoi_env.features.state import one_path
from evaluation.training.network import values
from evaluation.training.network.shaping import Shaping, potential_of
from policies.indices.adaptive.compiled import record_choice
from policies.learned.network import inputs
from policies.learned.network.fields import SHORTLIST, WIDTH
from policies.learned.network.tables import NetworkTables
from policies.protocol.rule import Memory
from policies.protocol.rule_input import Rows, RuleInput, load_row

# After the agent's inputs come the critic's own: for each place the scored age and the link's
# state, and then the reward's unit and the objective.
PRIVATE_EACH, PRIVATE_OVERALL = 2, 2
FULL_WIDTH = WIDTH + SHORTLIST * PRIVATE_EACH + PRIVATE_OVERALL


class Task(NamedTuple):
    world: World
    observed: Observed
    rows: Rows  # views of `observed`
    given: RuleInput
    tables: NetworkTables
    shaping: Shaping
    basis: values.Basis
    values: Floats
    terms: Floats
    covariates: Floats
    memory: Memory
    scratch: Floats
    listed: Floats
    potentials: Floats
    costs: Floats
    durations: Floats


@specialise
def advancer(step: Step, observe: Observe) -> Callable[[Task, Ints, Observation], None]:
    @kernel
    def advance(whole: Task, places: Ints, shown: Observation) -> None:
        """A place past the list idles, and one below 0 only looks."""
        task = pointer_to(whole)
        world, paths, seen = task.world, task.world.paths, task.given.seen
        size, sources, constants = paths.born.shape[1], task.tables.sources, task.tables.constants
        for row in range(len(places)):
            if places[row] >= 0:
                source = int(task.listed[row, places[row]]) if places[row] < SHORTLIST else size
                values.write_covariates(task.basis, task.terms[row], source, task.covariates[row])
                if source < size:
                    kept, entry = task.memory[row, source], paths.station[row, source]
                    waited = max(paths.path[row].clock - entry.polled_at, 0.0)
                    record_choice(sources[source], constants, kept, waited, entry.failures)
                task.durations[row] = step(world, row, source).duration
        observe(world, task.observed)
        for row in range(len(places)):
            state, terms = pointer_to(one_path(paths, row)), task.terms[row]
            listed, memory, out = task.listed[row], task.memory[row], shown[row]
            load_row(task.given, task.rows, row)
            potential = potential_of(task.shaping, state, seen, task.tables, memory)
            values.write_terms(task.basis, task.tables, state, seen, memory, terms)
            for column in range(len(terms)):
                potential += task.values[column] * terms[column]
            step_cost = task.world.tallies.path[row].step_cost
            task.costs[row] = step_cost + potential - task.potentials[row]
            task.potentials[row] = potential
            inputs.describe(seen, task.tables, memory, task.scratch, listed, out[:WIDTH])
            for place in range(SHORTLIST):
                n, column = int(listed[place]), WIDTH + PRIVATE_EACH * place
                age = (state.path.clock - state.scored[n]) / sources[n].interval
                out[column] = min(math.sqrt(max(age, 0.0)), 8.0) - 1
                out[column + 1] = state.sources[n].down

    return advance
