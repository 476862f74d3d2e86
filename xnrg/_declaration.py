"""How an option is declared, and how a public function takes its options from the declarations.

Options come in groups. A group is a TypedDict, so that a type checker knows its keywords:

    class CutOptions(TypedDict, total=False):
        cut_gap: Annotated[float, Option(1e-3, positive, "The cut moves up to a gap of this size.")]

A public function takes `**options: Unpack[CutOptions]`. `with_options` then shows each option in
its signature and its docstring, and `checked` gives their values.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar, get_args, get_type_hints

from . import _checks
from ._types import Keywords, Unchecked

T = TypeVar("T")
P = ParamSpec("P")

Group: TypeAlias = Any  # a TypedDict of options
Check: TypeAlias = Callable[[str, Unchecked], Any]  # from a name and a value to its checked form


@dataclass(frozen=True, eq=False)
class Option:
    """If the default is None, None is always allowed, and is not checked.

    A `runtime` option says where and how fast a result is found, and not what it is. So neither
    a result nor a store records it.
    """

    default: object
    check: Check
    help: str
    runtime: bool = False


class Declared(NamedTuple):
    annotation: object  # the type that a user may pass
    option: Option


def unchecked(name: str, value: Unchecked) -> Unchecked:
    """The check of an option that can only be checked against the model."""
    return value


@cache
def declared(group: Group) -> dict[str, Declared]:
    hints = get_type_hints(group, include_extras=True)
    return {name: Declared(*get_args(hint)) for name, hint in hints.items()}


def checked(group: Group, given: Mapping[str, Unchecked]) -> Keywords:
    """Every option of the group in its checked form, from `given` or else from its default."""
    found = {}
    for name, (_, option) in declared(group).items():
        value = given.get(name, option.default)
        found[name] = None if value is option.default is None else option.check(name, value)
    return found


@dataclass(frozen=True, eq=False)
class _Default:
    """Shows in a signature as its value, but can be told from that value passed by the user.

    A chain or `accuracy=` may replace a default Lambda, and must keep a `Lambda=3.0`. The
    difference survives a wrapper that fills in the defaults of the signature.
    """

    value: object

    def __repr__(self) -> str:
        return repr(self.value)

    def __eq__(self, other: object) -> bool:
        return self.value == (other.value if isinstance(other, _Default) else other)


def passed_to(function: Callable[..., Any], keywords: Mapping[str, Unchecked]) -> Keywords:
    """The keywords that the user chose. An unknown one gets an error that suggests a known one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]
    for name in [name for name in keywords if name not in known]:
        raise TypeError(_checks.unknown(f"option of {function.__name__}", name, known))
    return {name: value for name, value in keywords.items() if not isinstance(value, _Default)}


def _with_help(docstring: str, options: dict[str, Declared]) -> str:
    """With a section for the options that the docstring does not describe in its own words."""
    own = re.search(r"^Parameters\n-+\n(.*?)(\n\n|\Z)", docstring, re.DOTALL | re.MULTILINE)
    lines = own.group(1).splitlines() if own else []
    described = {name for line in lines if not line.startswith(" ") for name in line.split(", ")}
    section = "\n\nOther Parameters\n----------------"
    for name, (_, option) in options.items():
        if name not in described:
            section += f"\n{name}\n{textwrap.indent(textwrap.fill(option.help, 92), '    ')}"
    before, heading, after = docstring.partition("\n\nExamples\n")
    return before + section + heading + after


def with_options(**own_defaults: object) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Spell out a function's `**options: Unpack[Group]` for `help()`, and refuse unknown ones.

    The function gets those options alone that the user passed. If it fills in other defaults than
    the declared ones, `own_defaults` names them, for the signature to show.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)
        *parameters, rest = signature.parameters.values()
        options = declared(*get_args(rest.annotation))
        for name, (annotation, option) in options.items():
            value = own_defaults.get(name, option.default)
            default = None if value is None and name not in own_defaults else _Default(value)
            parameters.append(
                inspect.Parameter(name, rest.KEYWORD_ONLY, default=default, annotation=annotation)
            )

        @wraps(function)
        def public(*arguments: Any, **keywords: Any) -> T:
            return function(*arguments, **passed_to(public, keywords))

        vars(public)["__signature__"] = signature.replace(parameters=parameters)
        public.__annotations__ = {x.name: x.annotation for x in parameters if x.name != "self"}
        public.__annotations__["return"] = signature.return_annotation
        public.__doc__ = _with_help(inspect.getdoc(function) or "", options)
        return public

    return decorate
