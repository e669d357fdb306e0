"""Turns a message's annotations into a schema for pydantic's validator.

pydantic would do this itself, but importing that part of it takes a third of an agent's start
and a sixth of its memory, and messages use only a handful of types.
"""

import dataclasses
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, cast, get_args, get_origin

from pydantic_core import CoreSchema, core_schema


class Field:
    """In an `Annotated`: pydantic's constraints, an `alias`, or a union's `discriminator`."""

    def __init__(self, **settings: Any) -> None:
        self.settings = settings


def schema_of(annotation: Any) -> CoreSchema:
    kind, settings = _unwrap(annotation)
    settings.pop("alias", None)
    origin, parts = get_origin(kind), get_args(kind)
    if dataclasses.is_dataclass(kind):
        return _dataclass_schema(cast(type, kind))
    if origin is Literal:
        return core_schema.literal_schema(list(parts))
    if origin is tuple:
        return core_schema.tuple_schema([schema_of(parts[0])], variadic_item_index=0, **settings)
    if origin is dict:
        return core_schema.dict_schema(schema_of(parts[0]), schema_of(parts[1]), **settings)
    if tag := settings.get("discriminator"):
        by_tag = {part.__dataclass_fields__[tag].default: schema_of(part) for part in parts}
        return core_schema.tagged_union_schema(by_tag, tag)
    if origin in (Union, UnionType):
        first, *others = (schema_of(part) for part in parts if part is not NoneType)
        schema = core_schema.union_schema([first, *others]) if others else first
        return core_schema.nullable_schema(schema) if NoneType in parts else schema
    if kind in (bool, int, float, str):
        return cast(CoreSchema, {"type": kind.__name__, "strict": True, **settings})
    raise TypeError(f"a message cannot hold {annotation}")


def _unwrap(annotation: Any) -> tuple[Any, dict[str, Any]]:
    if get_origin(annotation) is not Annotated:
        return annotation, {}
    kind, *fields = get_args(annotation)
    return kind, {key: value for field in fields for key, value in field.settings.items()}


def _dataclass_schema(kind: type) -> CoreSchema:
    fields = []
    for field in dataclasses.fields(kind):
        schema, alias = schema_of(field.type), _unwrap(field.type)[1].get("alias")
        if field.default is not dataclasses.MISSING:
            schema = core_schema.with_default_schema(schema, default=field.default)
        fields.append(
            core_schema.dataclass_field(
                field.name, schema, validation_alias=alias, serialization_alias=alias
            )
        )
    arguments = core_schema.dataclass_args_schema(kind.__name__, fields, extra_behavior="ignore")
    return core_schema.dataclass_schema(kind, arguments, [f["name"] for f in fields], slots=True)
