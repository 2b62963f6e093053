"""The `where` of a summary or a metric."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, StrictBool, StrictFloat, StrictInt, model_validator

from ksketch.core.options import FieldPath, Options, as_list
from ksketch.core.values import as_number

Scalar = StrictBool | StrictInt | StrictFloat | str
Bound = StrictInt | StrictFloat | str
Predicate = Callable[[Sequence[Any]], bool]
_Test = Callable[[Any], bool]


class Condition(Options):
    """Tests on one `field`, and further conditions. All that are given must hold."""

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

    @model_validator(mode="before")
    @classmethod
    def _list_means_and(cls, value: Any) -> Any:
        if isinstance(value, dict) and value.get("equals", "") is None:
            raise ValueError("to test for null or absent, write 'exists: false'")
        return {"and": value} if isinstance(value, list) else value

    @model_validator(mode="after")
    def _tests_something(self) -> Self:
        if (self.field is None) == bool(self._tests()) or not (self.field or self._inner()):
            raise ValueError(
                "a condition is a field with a test, such as {field: status, gte: 500}, or one of 'and', "
                "'or' and 'not'. The tests are equals, in, gt, gte, lt, lte, exists and prefix"
            )
        return self

    def paths(self) -> Iterator[str]:
        if self.field is not None:
            yield self.field
        for condition in self._inner():
            yield from condition.paths()

    def holds(self, values: Mapping[str, Any]) -> bool:
        """Given the values by path."""
        return bool(self._by_path(values))

    @cached_property
    def _by_path(self) -> Any:
        return self.predicate({path: path for path in self.paths()})

    def predicate(self, position: Mapping[str, Any]) -> Predicate:
        """A test of a record's field values, given where each path's value is among them."""
        required = [condition.predicate(position) for condition in self.and_ or ()]
        if self.field is not None:
            required += [_on(position[self.field], test) for test in self._tests()]
        if self.or_:
            choices = [condition.predicate(position) for condition in self.or_]
            required.append(lambda values: any(holds(values) for holds in choices))
        if self.not_:
            excluded = self.not_.predicate(position)
            required.append(lambda values: not excluded(values))
        return required[0] if len(required) == 1 else lambda values: all(holds(values) for holds in required)

    def _inner(self) -> list["Condition"]:
        return [*(self.and_ or ()), *(self.or_ or ()), *([self.not_] if self.not_ else [])]

    def _tests(self) -> list[_Test]:
        bounds = {operator.gt: self.gt, operator.ge: self.gte, operator.lt: self.lt, operator.le: self.lte}
        tests = [_compares(compare, bound) for compare, bound in bounds.items() if bound is not None]
        if self.equals is not None:
            tests.append(_is_one_of([self.equals]))
        if self.in_ is not None:
            tests.append(_is_one_of(self.in_))
        if (exists := self.exists) is not None:
            tests.append(lambda value: (value is not None) == exists)
        if (prefix := self.prefix) is not None:
            tests.append(lambda value: isinstance(value, str) and value.startswith(prefix))
        return tests


def _on(position: int, test: _Test) -> Predicate:
    return lambda values: test(values[position])


def _is_one_of(choices: Sequence[Scalar | None]) -> _Test:
    """A number in the job file also matches text that spells it. Python's True == 1 does not apply."""
    truths = {choice for choice in choices if isinstance(choice, bool)}
    others = {choice for choice in choices if not isinstance(choice, bool)}
    has_numbers = any(isinstance(choice, int | float) for choice in others)

    def test(value: Any) -> bool:
        if isinstance(value, bool):
            return value in truths
        if isinstance(value, str):
            return value in others or (has_numbers and (number := as_number(value)) is not None and number in others)
        return isinstance(value, int | float | None) and value in others

    return test


def _compares(compare: Callable[[Any, Any], bool], bound: Bound) -> _Test:
    if isinstance(bound, str):
        return lambda value: isinstance(value, str) and compare(value, bound)
    return lambda value: (number := as_number(value)) is not None and compare(number, bound)
