"""The compiled step of training: it polls, shapes the cost, and writes what the learner sees."""

import math
from collections.abc import Callable
from typing import NamedTuple

from aoi_env._support.arrays import Floats, Ints, Observation
from aoi_env._support.compiled import kernel, specialise, unsigned
from aoi_env.engine.observers import Tally, one_tally
from aoi_env.engine.step import Step
from aoi_env.features.feature import Gate
from aoi_env.features.state import Model, State, one_path
from evaluation.training.network import values
from evaluation.training.network.shaping import Shaping, potential_of
from policies.indices.adaptive import index
from policies.learned.network import inputs
from policies.learned.network.fields import SHORTLIST, WIDTH
from policies.learned.network.tables import NetworkTables
from policies.protocol.rule import Needs, Seen
from policies.protocol.tallied_paths import looker

# After the agent's inputs come the critic's own: for each place the scored age and the link's
# state, and then the reward's unit and the objective.
PRIVATE_EACH, PRIVATE_OVERALL = 2, 2
FULL_WIDTH = WIDTH + SHORTLIST * PRIVATE_EACH + PRIVATE_OVERALL


class World(NamedTuple):
    model: Model
    paths: State
    tallies: Tally
    tables: NetworkTables
    shaping: Shaping
    basis: values.Basis
    values: Floats
    terms: Floats
    stakes: Floats
    age_scale: Floats
    per_age: Floats
    seen: Seen
    balances: Floats
    scratch: Floats
    listed: Floats
    potentials: Floats
    costs: Floats
    durations: Floats


@specialise
def advancer(step: Step, is_open: Gate) -> Callable[[World, Ints, Observation], None]:
    look = looker(Needs(True, True, True, True), is_open, True, True)

    @kernel
    def advance(world: World, places: Ints, shown: Observation) -> None:
        """A place past the list idles, and one below 0 only looks."""
        size, of = len(world.per_age), world.tables.of
        for row in range(len(places)):
            state, tally = one_path(world.paths, row), one_tally(world.tallies, row)
            listed, balances, out = world.listed[row], world.balances[row], shown[row]
            if places[row] >= 0:
                source = int(listed[places[row]]) if places[row] < SHORTLIST else size
                values.write_stakes(world.basis, world.terms[row], source, world.stakes[row])
                if source < size:
                    waited = state.path.clock - state.sources[source].polled_at
                    index.charge(of, balances, source, max(waited, 0.0))
                world.durations[row] = step(world.model, state, tally, unsigned(source)).duration
            look(world.model, state, world.age_scale, world.per_age, world.seen)
            potential = potential_of(world.shaping, state, world.seen, of, balances)
            terms = world.terms[row]
            values.write_terms(world.basis, world.tables, state, world.seen, balances, terms)
            for column in range(len(terms)):
                potential += world.values[column] * terms[column]
            world.costs[row] = tally.path.step_cost + potential - world.potentials[row]
            world.potentials[row] = potential
            inputs.describe(world.seen, world.tables, balances, world.scratch, listed, out[:WIDTH])
            for place in range(SHORTLIST):
                n, column = int(listed[place]), WIDTH + PRIVATE_EACH * place
                age = (state.path.clock - state.scored[n]) / of.interval[n]
                out[column] = min(math.sqrt(max(age, 0.0)), 8.0) - 1
                out[column + 1] = state.sources[n].down

    return advance
