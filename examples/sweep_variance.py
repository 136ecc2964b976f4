"""Sweep the spread of service times, with an index of one's own. It writes into variance/."""

import evaluation
import policies


@policies.index_policy
def weighted_age(age, source):
    return source.weight * age


plan = {
    "systems": [{"name": "mcs-b", "n": 10, "scov": [0, 1, 2, 4, 8]}],
    "policies": ["insertion-search", "whittle", "variance-index", weighted_age],
    "seeds": [0, 1, 2],
    "steps": 200_000,
}
table = evaluation.sweep(plan, "variance").to_pandas()
print(table.pivot_table("aoi", "system_scov", "policy").round(2))
evaluation.report("variance")
