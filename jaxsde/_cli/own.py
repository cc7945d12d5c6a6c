"""Load the user's own models and methods from Python files named on the command line.

A reference such as room.py:Room names a file and a class or instance in it. Each file runs once in
a command, within `session`, which turns its errors into sentences and undoes its imports.
"""

import contextlib
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxsde._errors import InputError
from jaxsde._saving.sources import digest_of, source_files

# The class follows the last colon, so a drive letter is part of the path.
_REFERENCE = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)
_modules: dict[Path, ModuleType] = {}  # the files that have run in this session


def is_reference(text: str) -> bool:
    """Whether the text has the form FILE.py or FILE.py:NAME."""
    return _REFERENCE.fullmatch(text.strip()) is not None


def split(text: str, separator: str, is_name: Callable[[str], bool]) -> list[str]:
    """Split a list of built-in names and references, whose paths may contain the separator.

    A word that ends a reference may be only the end of its path. The path is taken to start at the
    first word for which `is_name` is false. If that gives no existing file, the earliest start that
    gives one is used, if there is any.
    """
    items: list[str] = []
    words: list[str] = []
    for word in text.split(separator):
        words.append(word)
        if is_reference(word):
            tails = [separator.join(words[i:]) for i in range(len(words))]
            likely_start = next((i for i, w in enumerate(words) if not is_name(w)), len(words) - 1)
            starts = (
                i for i in (likely_start, *range(len(words))) if _is_file(_parsed(tails[i])[0])
            )
            start = next(starts, likely_start)
            items = [*items, *words[:start], tails[start]]
            words = []
    return items + words


def named(reference: str, base: type) -> Any:
    """The subclass of `base`, or the instance of one, that FILE.py:NAME stands for."""
    if not is_reference(reference):
        raise InputError(f"Name a file and a class, as in room.py:Room, not {reference!r:.60}.")
    file, name = _parsed(reference)
    members = vars(_module(file))

    def suits(member: Any) -> bool:
        return member is not base and issubclass(class_of(member), base)

    if suits(members.get(name)):
        return members[name]
    kind = f"jaxsde.{base.__name__}"
    fault = f"{name} in {file!r} is not a {kind}" if name in members else f"{file!r} has no {name}"
    fault = fault if name else f"The class in {file!r} is not named"
    candidates = (
        n for n, member in members.items() if suits(member) and not _is_jaxsde_class(member)
    )
    choices = " or ".join(f"{file}:{n}" for n in candidates)
    remedy = f"give {choices}" if choices else f"subclass {kind} in it"
    raise InputError(f"{fault}: {remedy}.")


def function_named(reference: str) -> Callable[..., Any] | None:
    """What FILE.py:NAME stands for, if that can be called and is not a class. Otherwise None."""
    file, name = _parsed(reference)
    member = vars(_module(file)).get(name)
    return member if callable(member) and not isinstance(member, type) else None


def class_of(thing: Any) -> type:
    return thing if isinstance(thing, type) else type(thing)


def arguments_of(cls: type) -> dict[str, inspect.Parameter]:
    """The named arguments of a class's constructor, without `self`, `*args` and `**kwargs`."""
    listed = list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
    return {a.name: a for a in listed if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)}


def required_by(cls: type) -> list[str]:
    """The names of the constructor's arguments that have no default."""
    return [name for name, a in arguments_of(cls).items() if a.default is a.empty]


def files() -> list[Path]:
    """The user's source files so far, which no output may overwrite."""
    return source_files(_modules)


def digest(references: list[str]) -> str:
    """A hash of the referenced files and of the user's files that they import."""
    return digest_of(Path(_parsed(reference)[0]).resolve() for reference in references)


@contextlib.contextmanager
def session() -> Iterator[None]:
    """The context of one command, in which an error in the user's code becomes an `InputError`.

    Its message names the file and the line. On exit, the user's modules are dropped from
    `sys.modules`, and `sys.path` is restored.
    """
    path = list(sys.path)
    writes_no_bytecode = sys.dont_write_bytecode
    before = set(sys.modules)
    try:
        yield
    except (MemoryError, BrokenPipeError):
        raise
    except (Exception, SystemExit) as error:
        sentence = _error_in_user_code(error)
        if sentence is None:
            raise
        raise InputError(sentence) from None
    finally:
        if _modules:  # a program that runs another command must see any edit
            user_files = set(map(str, files()))
            for name in sys.modules.keys() - before:
                if getattr(sys.modules[name], "__file__", None) in user_files:
                    del sys.modules[name]
            sys.path[:] = path
            sys.dont_write_bytecode = writes_no_bytecode
            _modules.clear()


def _parsed(reference: str) -> tuple[str, str]:
    """The file and the name in a reference. The name is "" if it was left out."""
    match = _REFERENCE.fullmatch(reference.strip())
    assert match is not None
    return match[1], (match[2] or "").strip()


def _is_file(file: str) -> bool:
    with contextlib.suppress(OSError):
        return Path(file).is_file()
    return False


def _is_jaxsde_class(thing: Any) -> bool:
    return isinstance(thing, type) and thing.__module__.startswith("jaxsde.")


def _module(file: str) -> ModuleType:
    """Run a file of the user's, unless it has already run, and return its module."""
    try:
        source = Path(file).read_bytes()
        path = Path(file).resolve()
    except OSError as error:
        raise InputError(f"Cannot read {file!r} ({error.strerror}): check the path.") from None
    if path not in _modules:
        # Under a name of its own, so that a file such as signal.py displaces no library.
        module = _modules[path] = ModuleType(f"_own_{len(_modules)}_{path.stem}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        sys.path.append(str(path.parent))  # last, for the same reason
        sys.dont_write_bytecode = True  # bytecode misses an edit that is made within a second
        with contextlib.redirect_stdout(sys.stderr):  # what it prints is no result
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return _modules[path]


def _error_in_user_code(error: BaseException) -> str | None:
    """A sentence on the error at the innermost line of the user's code, if there is one."""
    user_files = set(map(str, files()))
    places = [(f.filename, f.lineno, f.name) for f in traceback.extract_tb(error.__traceback__)]
    text = str(error)
    if isinstance(error, SyntaxError):
        places = [*places, (str(error.filename), error.lineno, "<module>")]
        text = error.msg
    user_places = [place for place in places if place[0] in user_files]
    if not user_places:
        return None
    file, line, function = user_places[-1]
    where = f"{Path(file).name}, line {line}" + ("" if function[0] == "<" else f", in {function}")
    if isinstance(error, InputError):
        return f"{where}: {text}"
    cause = ": ".join([type(error).__name__, *text.strip().splitlines()[:1]])
    return f"{where}, raised {cause.rstrip('.'):.300}; correct that line."
