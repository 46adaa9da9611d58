"""The public surface as plain data. `python -m tests.released.surface` prints that of the installed release."""

import inspect
import json

from pydantic import BaseModel

import vhbb_decorr
import vhbb_processors
from vhbb_decorr.cli.main import main


def _parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, p.default is not p.empty] for p in found]


def _is_ours(member):
    return str(getattr(getattr(member, "fget", member), "__module__", "")).startswith("vhbb_")


def callables():
    """For each public name and method: (name, kind, has a default) of each parameter."""
    found = {}
    for package in (vhbb_decorr, vhbb_processors):
        for name in package.__all__:
            item = getattr(package, name)
            found[name] = None if inspect.isclass(item) and issubclass(item, BaseModel) else _parameters(item)
            for key, member in inspect.getmembers(item, _is_ours) if inspect.isclass(item) else ():
                if not key.startswith("_"):
                    found[f"{name}.{key}"] = _parameters(member) if inspect.isroutine(member) else None
    return found


def flags():
    return {
        name: sorted(f for p in c.params for f in p.opts if f[0] == "-") for name, c in main.commands.items()
    }


def config_keys(section=None, prefix=""):
    """Each key of the config, with its default."""
    found = {}
    for key, value in (section or vhbb_decorr.Config().model_dump(mode="json")).items():
        nested = isinstance(value, dict) and value
        found |= config_keys(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return found


if __name__ == "__main__":
    parts = {"callables": callables(), "flags": flags(), "config": config_keys()}
    lines = {
        k: ",\n".join(f"  {json.dumps(n)}: {json.dumps(v)}" for n, v in p.items()) for k, p in parts.items()
    }
    print("{\n" + ",\n".join(f' "{key}": {{\n{text}\n }}' for key, text in lines.items()) + "\n}")
