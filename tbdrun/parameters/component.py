"""Sections chosen by their `type`: a built-in name, or `module:Class` for the user's own."""

from collections.abc import Mapping
from functools import cache, reduce
from operator import or_
from typing import Annotated, Any, ClassVar, cast, get_args

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    create_model,
)

from tbdrun.parameters import plugins
from tbdrun.parameters.base import Parameters, Problem, failure, problems_of, respell, sort_keys
from tbdrun.parameters.spelling import normal_word, suggestion


class ComponentSpec(Parameters):
    """The parameters of a sensor, noise law, motion, birth proposal or filter."""

    role: ClassVar[str]
    plugin: ClassVar[Any] = None  # the user's class, where `type` names one

    type: str

    def implied(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """What `changes` would lose of this section without naming it."""
        return {}


class Family:
    """The types that can fill one role."""

    all: ClassVar[list["Family"]] = []

    def __init__(self, base: type[ComponentSpec], *members: type[ComponentSpec], extensible: bool = False):
        self.base = base
        self.members: dict[str, type[ComponentSpec]] = {
            get_args(member.model_fields["type"].annotation)[0]: member for member in members
        }
        self.extensible = extensible
        self.all.append(self)

    def whole(self) -> PlainValidator:
        """The validator of a complete section."""
        shapes: list[Any] = list(self.members.values())
        if self.extensible:
            shapes.append(_PluginShape)
        return PlainValidator(self.validate, json_schema_input_type=reduce(or_, shapes))

    def partial(self) -> BeforeValidator:
        """The validator of a section that holds only what differs from another."""
        return BeforeValidator(self._validate_partial)

    def validate(self, data: Any, info: ValidationInfo | None) -> ComponentSpec:
        if isinstance(data, self.base):
            return data
        context = info.context if info else None
        data = _as_section(data)
        return self._member(_type_of(data), context).model_validate(data, context=context)

    def overlay(self, spec: ComponentSpec, changes: Mapping[str, Any]) -> ComponentSpec:
        """`spec` with `changes`. A change of type keeps the keys that both types have."""
        if not changes:
            return spec
        kind = changes.get("type", spec.type)
        member = type(spec) if kind == spec.type else self._member(kind, None)
        dropped = {key for group in member.exclusive if set(group) & set(changes) for key in group}
        kept = {key: getattr(spec, key) for key in spec.model_fields_set - dropped if key in member.model_fields}
        return member.model_validate({**kept, **spec.implied(changes), **changes})

    def _member(self, kind: Any, context: Any) -> type[ComponentSpec]:
        if kind is None:
            raise failure([(("type",), f"is required; choose from {', '.join(self.members)}")])
        if self.extensible and ":" in str(kind):
            try:
                plugin = plugins.load(str(kind).strip(), self.base.role, (context or {}).get("python_path", ()))
            except ValueError as error:
                raise failure([(("type",), str(error))]) from None
            return _plugin_spec(plugin, self.base)
        if normal_word(kind) not in self.members:
            remedy = suggestion(normal_word(kind), self.members)
            raise failure([(("type",), f"there is no {self.base.role} {kind!r:.60}; {remedy}")])
        return self.members[normal_word(kind)]

    def _validate_partial(self, data: Any, info: ValidationInfo) -> dict[str, Any]:
        data = _as_section(data)
        kind = _type_of(data)
        members = list(self.members.values()) if kind is None else [self._member(kind, info.context)]
        fields = {name: field for member in members for name, field in member.model_fields.items()}
        known, problems = sort_keys(data, fields)
        if kind is None and self.extensible and plugins.loaded:
            return {normal_word(key): value for key, value in data.items()}  # the keys may be a plug-in's
        for name, value in known.items():
            problems += _coerce(known, name, value, [m for m in members if name in m.model_fields])
        if problems:
            raise failure(problems)
        return known


def _coerce(section: dict[str, Any], name: str, value: Any, members: list[type[ComponentSpec]]) -> list[Problem]:
    """Give `section[name]` the type that the first member to accept it declares."""
    problems: list[Problem] = []
    for member in members:
        field = member.model_fields[name]
        declared: Any = Annotated[field.annotation, field]
        try:
            section[name] = TypeAdapter(declared).validate_python(respell(value, field.annotation))
            return []
        except ValidationError as error:
            problems = [((name,), problems_of(error)[0][1])]
        except ValueError as error:
            problems = [((name,), str(error))]
    return problems


def _as_section(data: Any) -> Mapping[str, Any]:
    if isinstance(data, str):
        return {"type": data}
    if not isinstance(data, Mapping):
        raise ValueError("should be a section with a `type`")
    return data


def _type_of(data: Mapping[str, Any]) -> Any:
    return next((value for key, value in data.items() if normal_word(key) == "type"), None)


@cache
def _plugin_spec(plugin: Any, base: type[ComponentSpec]) -> type[ComponentSpec]:
    own = getattr(plugin, "Parameters", None)
    bases: Any = (own, base) if own else base
    spec = cast(Any, create_model(plugin.__name__, __base__=bases))
    spec.plugin = plugin
    for trait in ("bayesian", "frame_kind"):
        if hasattr(base, trait):
            setattr(spec, trait, getattr(plugin, trait))
    return cast(type[ComponentSpec], spec)


class _PluginShape(Parameters, extra="allow", title="Your own class"):
    """A class of your own, with the parameters that it declares."""

    type: str = Field(pattern=r"^[\w.]+:[\w.]+$", description="`module:Class`")
