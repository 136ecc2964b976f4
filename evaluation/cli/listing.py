"""`aoi list`."""

import inspect
import json

from aoi_env.files.named import NAMED_SYSTEMS
from evaluation.cli import console
from policies.registry import ZOO

EXAMPLES = console.examples("aoi list", "aoi list --json")


def list_names(as_json: console.JsonFlag = False) -> None:
    """List the named systems and the policies."""
    options = {
        name: list(inspect.signature(s.build).parameters) for name, s in NAMED_SYSTEMS.items()
    }
    if as_json:
        systems = [
            {"name": name, "options": options[name], "summary": named.summary}
            for name, named in NAMED_SYSTEMS.items()
        ]
        policies = [
            {"name": name, "alias": entry.alias, "kind": entry.kind, "summary": entry.summary}
            for name, entry in ZOO.items()
        ]
        print(json.dumps({"format": 1, "systems": systems, "policies": policies}, indent=2))
        return
    print("Systems (options follow a colon, as in mcs-b:n=10,scov=0)")
    for name, named in NAMED_SYSTEMS.items():
        listed = f"; {', '.join(options[name])}" if options[name] else ""
        print(f"  {name:19}{named.summary}{listed}")
    print("\nPolicies (your own is file.py:name)")
    for name, entry in ZOO.items():
        spelled = f"{name} ({entry.alias})" if entry.alias else name
        print(f"  {spelled:23}{entry.kind:15}{entry.summary}")
