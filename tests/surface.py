"""Describe the public surface: names, arguments, attributes, flags and result columns.

``python -m tests.surface`` prints it as JSON. ``surface.json`` is that of release 0.1.0, and the
folder of each later release has its own.
"""

import dataclasses
import inspect
import json

import typer.main

import relax
import relax.cli.main
import relax.extension
import ucommit
import ucommit.cli
from relax.results.schema import TABLES, TIGHTNESS_TABLES

PLAIN = (type(None), bool, int, float, str, tuple)


def arguments(function):
    """Return each argument's name, kind and default, in order."""
    described = []
    for name, own in inspect.signature(function).parameters.items():
        default = repr(own.default) if isinstance(own.default, PLAIN) else "an object"
        described.append([name, own.kind.name, None if own.default is own.empty else default])
    return described


def is_inherited(member):
    """Say whether it is a method of ``dict``, as those of a typed record are."""
    return getattr(member, "__qualname__", "").startswith("dict.")


def members(kind):
    """Return the public methods of a class with their arguments, and its attributes with None."""
    found = dict.fromkeys(getattr(kind, "__dataclass_fields__", ()))
    for name, member in inspect.getmembers(kind):
        if not name.startswith("_") and not hasattr(Exception, name) and not is_inherited(member):
            is_method = inspect.isroutine(member) and callable(member)
            found[name] = arguments(member) if is_method else None
    if dataclasses.is_dataclass(kind):
        found["__init__"] = arguments(kind)
    return found


def flags(app):
    """Return every spelling of every option of each command."""
    return {
        name: sorted(word for own in command.params for word in (*own.opts, *own.secondary_opts))
        for name, command in typer.main.get_command(app).commands.items()
    }


def surface():
    """Return the whole description."""
    functions = {}
    classes = {}
    for module in (relax, relax.extension, ucommit):
        for name in module.__all__:
            own = getattr(module, name)
            if inspect.isclass(own):
                classes[f"{module.__name__}.{name}"] = members(own)
            elif inspect.isfunction(own):
                functions[f"{module.__name__}.{name}"] = arguments(own)
    block = relax.formulate("demo")
    attributes = [name for name in dir(block) if not name.startswith("_")]
    classes["relax.Block"] = dict.fromkeys(attributes) | classes["relax.Block"]
    classes["relax.Result.plot"] = members(type(relax.Result(problem="opf", status="failed").plot))
    return {
        "functions": functions,
        "classes": classes,
        "flags": {"relax": flags(relax.cli.main.app), "ucommit": flags(ucommit.cli.app)},
        "columns": TABLES | {f"tightness.{name}": own for name, own in TIGHTNESS_TABLES.items()},
    }


if __name__ == "__main__":
    print(json.dumps(surface(), sort_keys=True))
