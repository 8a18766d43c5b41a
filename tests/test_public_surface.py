"""The public names, members, signatures and flags, against public_surface.txt.

To add to the listing, run `python tests/test_public_surface.py`. It refuses to drop anything.
"""

import ast
import contextlib
import dataclasses
import inspect
import io
import pkgutil
import re
import sys
import textwrap
from pathlib import Path

import pytest

import spfuse as sf
from spfuse._cli.parser import parse_arguments
from spfuse._design.grouping import SiteGroups

LISTING = Path(__file__).with_name("public_surface.txt")
# Users receive these and never construct them, so their constructors are private.
RECEIVED = {
    *("CountScan", "CountScanResults", "RegressionScan", "RegressionScanResults"),
    *("Dataset", "Diagnostics", "FusedResults", "GenlassoPath", "Graph", "PathSelection"),
    *("RidgeFit", "Simulation", "Stability", "EdgeAccuracy"),
}


def exported(module=sf):
    """Each public name in full, with its object."""
    for name in sorted(module.__all__):
        value = getattr(module, name)
        yield from exported(value) if inspect.ismodule(value) else [(module, name, value)]


def members(cls):
    """What our own classes define or assign; an attribute of instances stands as None."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("spfuse"):
            source = ast.parse(textwrap.dedent(inspect.getsource(base)))
            for node in ast.walk(source):
                match node:
                    case ast.Attribute(ast.Name("self"), name, ast.Store()):
                        found.setdefault(name, None)
            found |= {k: v for k, v in vars(base).items() if "sklearn" not in type(v).__module__}
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    found |= dict.fromkeys([*(field.name for field in fields), *getattr(cls, "_fields", ())])
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def is_method(member):
    return inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)


def signature(function):
    """Without annotations, which are written differently from one Python to the next."""
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(bare))


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        parse_arguments([command, "--help"])
    return sorted(set(re.findall(r"^  (?:-\w, )?(--[\w-]+)", text.getvalue(), re.M)) - {"--help"})


def surface():
    lines = []
    for module, name, value in exported():
        path = f"{module.__name__}.{name}"
        if inspect.isclass(value) and issubclass(value, Exception):
            bases = (base for base in value.__mro__[1:-2] if base is not Exception)
            lines += [path, *(f"{path} is a {base.__name__}" for base in bases if is_named(base))]
        else:
            lines.append(path if name in RECEIVED else path + signature(value))
        for part, member in members(value).items() if inspect.isclass(value) else ():
            call = signature(getattr(value, part)) if is_method(member) else ""
            lines.append(f"{path}.{part}{call}")
    lines.append(f"spfuse.group_sites returns {', '.join(SiteGroups._fields)}")
    for command in ("demo", "fit", "predict", "report", "scan"):
        lines += [f"spfuse {command} {flag}" for flag in flags(command)]
    return lines


def is_named(cls):
    return cls.__module__ == "builtins" or any(cls is value for _, _, value in exported())


def arguments(line):
    """The names that a call may give in order, those it may give by name, and those it must."""
    found = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
    ordered, keywords = [a.arg for a in found.args], [a.arg for a in found.kwonlyargs]
    required = ordered[: len(ordered) - len(found.defaults)]
    required += [a for a, default in zip(keywords, found.kw_defaults, strict=True) if not default]
    starred = ["*"] * bool(found.vararg) + ["**"] * bool(found.kwarg)
    return ordered, {*ordered, *keywords, *starred}, set(required)


def broken(listed, current):
    """The listed lines that a program could rely on, and that no longer hold."""
    now = {line.partition("(")[0]: line for line in current}

    def holds(old):
        new = now.get(old.partition("(")[0])
        if new is None or "(" not in old or "(" not in new:
            return new == old
        (ordered, named, required), (ordered_now, named_now, required_now) = map(
            arguments, (old, new)
        )
        in_place = ordered_now[: len(ordered)] == ordered
        return in_place and named <= named_now and required_now <= required

    return [line for line in listed if not holds(line)]


def listed():
    return LISTING.read_text("utf-8").splitlines()


def test_nothing_listed_is_removed_renamed_or_reordered():
    assert broken(listed(), surface()) == []


def test_nothing_is_public_without_being_listed():
    remedy = "Make it private, or list it with: python tests/test_public_surface.py"
    assert surface() == listed(), remedy
    modules = {module.name for module in pkgutil.iter_modules(sf.__path__)}
    assert {name for name in modules if not name.startswith("_")} <= set(sf.__all__)


@pytest.mark.parametrize(
    ("now", "holds"),
    [
        ("f(a, b=1, *, c=2, d=3)", True),
        ("f(a, b=1, c=2)", True),
        ("g(a, b=1, *, c=2)", False),
        ("f(a, b=1)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, d=0, b=1, *, c=2)", False),
        ("f(a, b=1, *, c)", False),
        ("f", False),
    ],
)
def test_a_signature_may_only_grow(now, holds):
    assert (not broken(["f(a, b=1, *, c=2)"], [now])) == holds


def test_every_member_has_a_docstring_or_an_entry_in_that_of_its_class():
    lacking = []
    for _, name, value in exported():
        lacking += [name] * (not value.__doc__)
        for part, member in members(value).items() if inspect.isclass(value) else ():
            entry = re.search(rf"^(\w+, )*{part}\b", inspect.getdoc(value), re.M)
            if not (entry if member is None else getattr(value, part).__doc__):
                lacking.append(f"{name}.{part}")
    assert lacking == []


if __name__ == "__main__":
    if lost := broken(listed(), surface()):
        sys.exit("\n".join(["Programs may rely on these, so keep them working:", *lost]))
    LISTING.write_text("\n".join(surface()) + "\n", "utf-8")
