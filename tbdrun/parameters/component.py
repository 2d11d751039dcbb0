"""Parts, and the sections that choose one by its `type`: a built-in name, or `module:Class` for the user's own.

Either kind of part is one class with a nested `Parameters`. A built-in one is found in the file that is named after
its type, which is imported when a scenario first names it.
"""

import inspect
import pkgutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from importlib import import_module
from operator import or_
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, cast

from pydantic import (
    BeforeValidator,
    Field,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    create_model,
)

from tbdrun.parameters import plugins
from tbdrun.parameters.base import Parameters, Problem, failure, problems_of, respell, sort_keys
from tbdrun.parameters.spelling import entry, normal_word, suggestion

_NOT_TYPES = ("base", "shared", "kernels", "births")


class Part:
    """A sensor, noise model, motion, birth proposal or filter. The reference shows its docstring's first paragraph."""

    role: ClassVar[str]

    @classmethod
    def find_conflicts(cls, parameters: Any, belief: Any) -> Iterator[Problem]:
        """Yield the reasons why this part has no meaning beside the others in `belief`, each with its key."""
        yield from ()


class ComponentSpec(Parameters):
    """The section of a part: the keys that all parts of its role share, and those of its own `Parameters`."""

    role: ClassVar[str]
    part_traits: ClassVar[tuple[str, ...]] = ()  # the attributes of the part that can be read on its section
    part_class: ClassVar[Any]
    plugin: ClassVar[Any] = None  # the same class, where it is the user's
    inner_section_key: ClassVar[str | None] = None  # where a change to this type puts the section that it replaces
    _class_arguments: ClassVar[tuple[Any, ...]]  # the arguments that made this class

    type: str

    def implied(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the keys that preserve what `changes` would otherwise lose of this section without naming it."""
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arguments that made the class, since it is made on demand and cannot be found by name."""
        return _blank_section, self._class_arguments, self.__getstate__()


class Family:
    """The types that can fill one role: a module or a package each in `package`, beside the code that they share."""

    def __init__(
        self,
        base: type[ComponentSpec],
        package: str,
        *,
        extensible: bool = False,
        others: Mapping[str, type[Part]] | None = None,
    ) -> None:
        """Take `others` as built-in parts outside the package. An `extensible` family also accepts users' classes."""
        self.base = base
        self.package = package
        self.extensible = extensible
        self._others = others or {}

    @cached_property
    def names(self) -> list[str]:
        """The built-in types, found without importing them."""
        modules = pkgutil.iter_modules(import_module(self.package).__path__)
        found = [module.name for module in modules if module.name.isidentifier() and module.name not in _NOT_TYPES]
        return [*(name for name in found if not name.startswith("_")), *self._others]

    def member(self, name: str) -> type[ComponentSpec]:
        """Return the section class of a built-in type."""
        part: Any = self._others.get(name) or _part_in(f"{self.package}.{name}", self.base.role)
        return _section_class(part, self.base, name)

    def members(self) -> Iterator[tuple[str, type[ComponentSpec]]]:
        """Yield each built-in type and its section class. This imports them all, so keep it off the usual path."""
        return ((name, self.member(name)) for name in self.names)

    def default(self, name: str) -> Any:
        """Return the section that gives this type and nothing else."""
        return self.member(name)(type=name)

    def whole(self) -> "_Whole":
        """Return the validator of a complete section."""
        return _Whole(self)

    def partial(self) -> BeforeValidator:
        """Return the validator of a section that holds only what differs from another."""
        return BeforeValidator(self._validate_partial)

    def validate(self, data: Any, info: ValidationInfo | None) -> ComponentSpec:
        """Return the section that `data` describes, as an instance of its type's class."""
        if isinstance(data, self.base):
            return data
        context = info.context if info else None
        data = _as_section(data)
        return self._member(entry(data, "type"), context).model_validate(data, context=context)

    def overlay(self, spec: ComponentSpec, changes: Mapping[str, Any]) -> ComponentSpec:
        """Return `spec` with `changes`. A change of type keeps the keys that both types have."""
        if not changes:
            return spec
        kind = changes.get("type", spec.type)
        member = type(spec) if kind == spec.type else self._member(kind, None)
        dropped = {key for group in member.exclusive if set(group) & set(changes) for key in group}
        kept = {key: getattr(spec, key) for key in spec.model_fields_set - dropped if key in member.model_fields}
        return member.model_validate({**kept, **spec.implied(changes), **changes})

    def _member(self, kind: Any, context: Any) -> type[ComponentSpec]:
        if kind is None:
            raise failure([(("type",), f"is required; choose from {', '.join(self.names)}")])
        if self.extensible and ":" in str(kind):
            try:
                plugin = plugins.load(str(kind).strip(), self.base.role, (context or {}).get("python_path", ()))
            except ValueError as error:
                raise failure([(("type",), str(error))]) from None
            return _section_class(plugin, self.base, None)
        if normal_word(kind) not in self.names:
            remedy = suggestion(normal_word(kind), self.names)
            raise failure([(("type",), f"there is no {self.base.role} {kind!r:.60}; {remedy}")])
        return self.member(normal_word(kind))

    def _validate_partial(self, data: Any, info: ValidationInfo) -> dict[str, Any]:
        data = _as_section(data)
        kind = entry(data, "type")
        if kind is not None:
            member = self._member(kind, info.context)
            note_in_use(info, [member])
            known, problems = _read_keys(data, [member], info.context)
        else:
            in_use = [member for member in (info.context or {}).get("in_use", ()) if issubclass(member, self.base)]
            known, problems = _read_keys(data, in_use, info.context)
            if self.extensible and plugins.loaded:  # the keys may be a plug-in's, but a path is relative to this file
                paths = {key: value for key, value in known.items() if isinstance(value, Path)}
                return {normal_word(key): value for key, value in data.items()} | paths
            if problems:  # a key of another type is refused later, when the type that it changes is known
                known, problems = _read_keys(data, [member for _, member in self.members()], info.context)
        if problems:
            raise failure(problems)
        return known


def note_in_use(info: ValidationInfo, members: Iterable[type[ComponentSpec]]) -> None:
    """Say which types a later section with no `type` may change, so that reading it need not import the others."""
    if info.context is not None:
        info.context.setdefault("in_use", []).extend(members)


@dataclass(frozen=True)
class _Whole:
    """A validator of a section by its `type`, which lists all the types only when a JSON Schema is asked for."""

    family: Family

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return PlainValidator(self.family.validate).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> Any:
        if handler.mode == "serialization":
            return handler(schema)
        shapes: list[Any] = [member for _, member in self.family.members()]
        if self.family.extensible:
            shapes.append(_PluginShape)
        return handler(TypeAdapter(reduce(or_, shapes)).core_schema)


def _read_keys(
    data: Mapping[str, Any], members: list[type[ComponentSpec]], context: Any
) -> tuple[dict[str, Any], list[Problem]]:
    """Return the entries that some member declares, and the problems of the rest.

    Each value gets the type that the first member to accept it declares.
    """
    known, problems = sort_keys(data, [name for member in members for name in member.model_fields])
    for name, value in known.items():
        for field in (member.model_fields[name] for member in members if name in member.model_fields):
            declared: Any = Annotated[field.annotation, field]
            try:
                known[name] = TypeAdapter(declared).validate_python(respell(value, field.annotation), context=context)
                break
            except ValueError as error:
                text = problems_of(error)[0][1] if isinstance(error, ValidationError) else str(error)
        else:
            problems.append(((name,), text))
    return known, problems


def _as_section(data: Any) -> Mapping[str, Any]:
    if isinstance(data, str):
        return {"type": data}
    if not isinstance(data, Mapping):
        raise ValueError("should be a section with a `type`")
    return data


@cache
def _part_in(module_name: str, role: str) -> type[Part]:
    classes = [value for value in vars(import_module(module_name)).values() if inspect.isclass(value)]
    parts = [kind for kind in classes if kind.__module__ == module_name and issubclass(kind, Part)]
    if len(parts) != 1:
        raise TypeError(f"{module_name} should define one {role}, not {len(parts)}; shared code goes in `shared`.")
    return parts[0]


@cache
def _section_class(part: Any, base: type[ComponentSpec], name: str | None) -> type[ComponentSpec]:
    """Return the section class of a part. `name` is the type of a built-in part, and None for a user's."""
    own = getattr(part, "Parameters", None)
    shared = getattr(part, "_section", base)  # a kind of part may have further keys
    bases: Any = (own, shared) if own and not issubclass(shared, own) else shared
    fields: dict[str, Any] = {"type": (cast(Any, Literal)[name], ...)} if name else {}
    summary = inspect.cleandoc(part.__doc__ or "").partition("\n\n")[0]
    spec = cast(Any, create_model(part.__name__, __base__=bases, __doc__=summary, **fields))
    spec.part_class = part
    spec.plugin = None if name else part
    spec._class_arguments = (part, base, name)
    for trait in base.part_traits:
        if name and isinstance(getattr(own, trait, None), property):  # it depends on the section's keys
            continue
        values = (vars(kind)[trait] for kind in part.__mro__ if trait in vars(kind))
        # A method or property of a user's that happens to have this name is no trait.
        setattr(spec, trait, next(value for value in values if not hasattr(value, "__get__")))
    return cast(type[ComponentSpec], spec)


def _blank_section(part: Any, base: type[ComponentSpec], name: str | None) -> ComponentSpec:
    return object.__new__(_section_class(part, base, name))


class _PluginShape(Parameters, extra="allow", title="Your own class"):
    """A class of your own, with the parameters that it declares."""

    type: str = Field(pattern=r"^[\w.]+:[\w.]+$", description="`module:Class`")
