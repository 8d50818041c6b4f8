"""A table of the config. Each part states the tables that it takes."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def fold_keys(data: Any) -> Any:
    return {str(k).lower(): v for k, v in data.items()} if isinstance(data, Mapping) else data


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def in_lower_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


class Section(BaseModel):
    """A table with fixed keys, in any letter case."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _fold(cls, data: Any) -> Any:
        return fold_keys(data)


Positive = Annotated[float, Field(gt=0)]
AnyCase = BeforeValidator(in_lower_case)
