"""`aoi list`."""

import json
from inspect import signature
from typing import Any

from aoi_env.files.named import NAMED_SYSTEMS
from evaluation.cli import console
from policies.registry import ZOO

EXAMPLES = console.examples("aoi list", "aoi list --json")


def list_names(as_json: console.JsonFlag = False) -> None:
    """List the named systems and the policies."""
    systems: list[dict[str, Any]] = [
        {"name": name, "options": list(signature(named.build).parameters), "summary": named.summary}
        for name, named in NAMED_SYSTEMS.items()
    ]
    if as_json:
        policies = [
            {"name": name, "alias": entry.alias, "kind": entry.kind, "summary": entry.summary}
            for name, entry in ZOO.items()
        ]
        print(json.dumps({"format": 1, "systems": systems, "policies": policies}, indent=2))
        return
    print("Systems (options follow a colon, as in mcs-b:n=10,scov=0)")
    for system in systems:
        options = f"; {', '.join(system['options'])}" if system["options"] else ""
        print(f"  {system['name']:19}{system['summary']}{options}")
    print("\nPolicies (your own is file.py:name)")
    for name, entry in ZOO.items():
        spelled = f"{name} ({entry.alias})" if entry.alias else name
        print(f"  {spelled:23}{entry.kind:15}{entry.summary}")
