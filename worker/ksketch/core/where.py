"""The `where` of a summary or a metric. Both of its forms become the tree of an expression."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    ModelWrapValidatorHandler,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    StrictBool,
    StrictFloat,
    StrictInt,
    model_serializer,
    model_validator,
)

from ksketch.core.expressions.parser import check_expression, parse
from ksketch.core.expressions.tree import (
    EQUAL,
    GREATER,
    LESS,
    Meaning,
    Node,
    compares,
    constant,
    is_one_of,
    joined,
    node,
)
from ksketch.core.options import FieldPath, Options, as_list

Scalar = StrictBool | StrictInt | StrictFloat | str
Bound = StrictInt | StrictFloat | str

_TESTS = ("equals", "in_", "gt", "gte", "lt", "lte", "exists", "prefix")
_STARTS_A_NUMBER = re.compile(r"[0-9.e+-]*")


class Condition(Options):
    """An expression, or else tests on one `field` and further conditions, of which all that are given must hold."""

    model_config = ConfigDict(coerce_numbers_to_str=False)

    field: FieldPath | None = None
    equals: Scalar | None = None
    in_: Annotated[tuple[Scalar | None, ...], BeforeValidator(as_list)] | None = Field(None, alias="in")
    gt: Bound | None = None
    gte: Bound | None = None
    lt: Bound | None = None
    lte: Bound | None = None
    exists: bool | None = None
    prefix: str | None = None
    and_: "tuple[Condition, ...] | None" = Field(None, alias="and", min_length=1)
    or_: "tuple[Condition, ...] | None" = Field(None, alias="or", min_length=1)
    not_: "Condition | None" = Field(None, alias="not")
    _expression: str | None = PrivateAttr(None)

    @model_validator(mode="before")
    @classmethod
    def _list_means_and(cls, value: Any) -> Any:
        if isinstance(value, dict) and value.get("equals", "") is None:
            raise ValueError("to test for null or absent, write 'exists: false'")
        return {"and": value} if isinstance(value, list) else value

    @model_validator(mode="after")
    def _tests_something(self) -> Self:
        has_test = any(getattr(self, test) is not None for test in _TESTS)
        has_inner = self.and_ or self.or_ or self.not_
        if self._expression is None and ((self.field is None) == has_test or not (self.field or has_inner)):
            raise ValueError(
                "a condition is an expression, a field with a test, such as {field: status, gte: 500}, or one of "
                "'and', 'or' and 'not'. The tests are equals, in, gt, gte, lt, lte, exists and prefix"
            )
        given = (self.equals, self.gt, self.gte, self.lt, self.lte, *(self.in_ or ()))
        if any(isinstance(each, int) and not -(2**63) <= each < 2**64 for each in given):
            raise ValueError("a number here can have at most 64 bits. For a larger one, write an expression")
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _text_is_an_expression(cls, value: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(value, str):
            return validate(value)
        condition = cls.model_construct()
        condition._expression = check_expression(value)
        return condition

    @model_serializer(mode="wrap")
    def _as_written(self, serialize: SerializerFunctionWrapHandler) -> Any:
        return serialize(self) if self._expression is None else self._expression

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        schema = handler(core_schema)
        handler.resolve_ref_schema(schema)["type"] = ["object", "string"]
        return schema

    def paths(self) -> Iterator[str]:
        return iter(dict.fromkeys(self.tree().paths()))

    def meaning(self) -> Meaning:
        return Meaning(self.tree(), self.model_dump(mode="json", by_alias=True, exclude_defaults=True))

    def tree(self, from_text: bool = False) -> Node:
        """The condition holds where this is true. `from_text` says that the input's numbers were written as text."""
        if self._expression is not None:
            return parse(self._expression)
        required = [condition.tree(from_text) for condition in self.and_ or ()]
        if self.field is not None:
            required += self._tests(node("field", detail=self.field), from_text)
        if self.or_:
            required.append(joined("or", [condition.tree(from_text) for condition in self.or_]))
        if self.not_:
            # In this form, a test of a missing field fails, and so its opposite holds.
            required.append(node("fails", self.not_.tree(from_text)))
        return joined("and", required)

    def _tests(self, field: Node, from_text: bool) -> Iterator[Node]:
        bounds = {GREATER: self.gt, GREATER | EQUAL: self.gte, LESS: self.lt, LESS | EQUAL: self.lte}
        for outcomes, bound in bounds.items():
            if bound is not None:
                yield compares(field, outcomes, constant(bound))
        if self.equals is not None:
            yield is_one_of(field, [self.equals], from_text)
        if self.in_ is not None:
            yield is_one_of(field, self.in_, from_text)
        if self.exists is not None:
            yield node("exists", field) if self.exists else node("not", node("exists", field))
        if self.prefix is not None:
            if not (from_text and _may_start_other_than_text(self.prefix)):
                # Only text passes this, where `startswith` would also take a number by its spelling.
                yield compares(field, GREATER | EQUAL, constant(self.prefix))
            yield node("startswith", field, constant(self.prefix))


def _may_start_other_than_text(prefix: str) -> bool:
    return bool(_STARTS_A_NUMBER.fullmatch(prefix)) or "true".startswith(prefix) or "false".startswith(prefix)
