"""Each public name, attribute and argument has a description, nothing else has one, and the examples run."""

import doctest
import inspect
import re
from dataclasses import dataclass

import pytest

import eegheads
from eegheads.models.online import OnlinePredictor

#: `Model.online` hands out an `OnlinePredictor`, so its methods are public too.
PUBLIC = {name: getattr(eegheads, name) for name in eegheads.__all__} | {"OnlinePredictor": OnlinePredictor}
MAIN = ["AutoBackbone", "AutoHead", "EEGClassifier", "Model", "Trials", "build_model", "fit", "fit_subject", "pretrain"]


def entries(docstring, *sections):
    """The names that these sections of a Google-style docstring list, with a description after each."""
    bodies = re.findall(rf"^(?:{'|'.join(sections)}):\n((?:    .*\n?|\n)*)", inspect.cleandoc(docstring or ""), re.M)
    return set(re.findall(r"^    \**(\w+)(?: \(.*?\))?:(?: +|\n {8,})\S", "\n".join(bodies), re.M))


def ancestors(kind):
    """Without those of other libraries, whose docstrings say nothing of what a method does here."""
    return [base for base in kind.__mro__ if base.__module__.partition(".")[0] in ("eegheads", __name__)]


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"} if function else set()


def argument_faults(name, function, docstring):
    real, described = arguments(function), entries(docstring, "Args")
    yield from (f"{name}: the argument {each} has no description" for each in sorted(real - described))
    yield from (f"{name}: there is no argument {each}" for each in sorted(described - real))


def own_docstring(kind):
    """A dataclass that has none is given its signature as one."""
    docstring = vars(kind).get("__doc__") or ""
    return "" if docstring.startswith(f"{kind.__name__}(") else docstring


def class_faults(name, kind):
    bases = ancestors(kind)
    listed = {entry for base in bases for entry in entries(own_docstring(base), "Attributes", "Methods")}
    if issubclass(kind, eegheads.Model):  # it has stand-ins for the parts of a network
        listed |= entries(eegheads.Network.__doc__, "Attributes") | {"accepts_loss_kwargs"}
    fields = set(getattr(kind, "__dataclass_fields__", ()))
    if not own_docstring(kind):
        yield f"{name} has no docstring"
    if fields:  # each is both an argument and an attribute, and one description will do
        listed |= entries(own_docstring(kind), "Args")
    else:
        built = any("__init__" in vars(base) for base in bases)
        yield from argument_faults(name, kind.__init__ if built else None, own_docstring(kind))
    members = {key for base in bases for key in (*vars(base), *inspect.get_annotations(base)) if key[0] != "_"}
    members -= {key for key in members if re.fullmatch(r"set_\w+_request", key)}  # scikit-learn adds these
    for member in sorted(members):
        versions = [getattr(base, member) for base in bases if member in vars(base)]
        versions = [each for each in versions if inspect.isroutine(each) or inspect.isdatadescriptor(each)]
        docstring = inspect.getdoc(getattr(kind, member)) if versions else None  # what `help` shows
        if docstring in [inspect.getdoc(getattr(base, member, None)) for base in kind.__mro__ if base not in bases]:
            docstring = None
        if not docstring and (member not in listed or (versions and inspect.isroutine(versions[0]))):
            yield f"{name}.{member} has no description"
        if versions and inspect.isroutine(versions[0]):
            yield from argument_faults(f"{name}.{member}", versions[0], docstring)
    for entry in sorted(listed - members):
        if not any(re.search(rf"self\.{entry}\b", inspect.getsource(base)) for base in bases):
            yield f"{name}: there is no attribute {entry}"


def faults(name, value):
    if inspect.isclass(value):
        return list(class_faults(name, value))
    return [f"{name} has no docstring"] * (not value.__doc__) + list(argument_faults(name, value, value.__doc__))


@pytest.mark.parametrize("name", PUBLIC)
def test_everything_public_is_described(name):
    assert faults(name, PUBLIC[name]) == []


def test_the_check_finds_each_kind_of_fault():
    def function(known, forgotten, empty, *more):
        """Do something.

        Args:
            known: Its description, in which
                forgotten: is no entry.
            empty:
            gone: It was removed.
        """

    class Part(dict):
        """A part.

        Attributes:
            size: It exists.
            colour: It does not.
        """

        size: int
        weight: float

        def __init__(self, width): ...

        @property
        def shape(self): ...

        def get(self, key): ...  # dict.get has a docstring, which must not count

    @dataclass
    class Record:
        field: int

    assert faults("f", function) == [
        "f: the argument empty has no description",
        "f: the argument forgotten has no description",
        "f: the argument more has no description",
        "f: there is no argument gone",
    ]
    assert faults("g", lambda: None) == ["g has no docstring"]
    assert faults("Part", Part) == [
        "Part: the argument width has no description",
        "Part.get has no description",
        "Part.get: the argument key has no description",
        "Part.shape has no description",
        "Part.weight has no description",
        "Part: there is no attribute colour",
    ]
    assert faults("Record", Record) == ["Record has no docstring", "Record.field has no description"]


class Described:
    def run(self):
        """Run."""


class Silent:
    def run(self): ...


class Both(Silent, Described):
    """`help` looks for the docstring of `run` among the bases of `Silent`.

    Methods:
        run: An entry here is not shown for the method.
    """


def test_a_docstring_counts_only_where_help_finds_it():
    assert faults("Both", Both) == ["Both.run has no description"]


def examples_of(name):
    return [test for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}) if test.examples]


@pytest.mark.parametrize("name", [name for name in PUBLIC if name in MAIN or examples_of(name)])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for test in examples_of(name):
        test.globs["__name__"] = "example"
        runner.run(test, out=report.append)
    assert runner.tries, f"{name} needs an example."
    assert not runner.failures, "".join(report)
