"""Named tuples that have gained fields since they were released, and still unpack as they did."""

import inspect
from collections.abc import Iterable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self, dataclass_transform


@dataclass_transform()
class Record(tuple):
    """Declared as a dataclass is. The fields after `_: KW_ONLY` go by name, and are left out when it unpacks.

    They are fields in every other way: the constructor, `_replace`, `repr` and pickles all have them.
    """

    _fields: ClassVar[tuple[str, ...]] = ()
    __signature__: ClassVar[inspect.Signature] = inspect.Signature()

    def __init_subclass__(cls) -> None:
        fields, by_name, kinds = dict(cls.__signature__.parameters), bool(cls._fields), inspect.Parameter
        for name, annotation in inspect.get_annotations(cls).items():
            by_name = by_name or annotation is KW_ONLY
            if annotation is not KW_ONLY:
                kind = kinds.KEYWORD_ONLY if by_name else kinds.POSITIONAL_OR_KEYWORD
                fields[name] = kinds(name, kind, default=getattr(cls, name, kinds.empty), annotation=annotation)
        cls.__signature__ = inspect.Signature(list(fields.values()))
        cls._fields = tuple(name for name, field in fields.items() if field.kind != kinds.KEYWORD_ONLY)
        cls.__match_args__ = cls._fields  # type: ignore[attr-defined, misc]

    def __new__(cls, *values: Any, **named: Any) -> Self:
        (given := cls.__signature__.bind(*values, **named)).apply_defaults()
        record = super().__new__(cls, given.args)
        vars(record).update(given.arguments)
        return record

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fields:
            raise AttributeError(f"{name} is part of the tuple, and cannot be set; use _replace")
        super().__setattr__(name, value)

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    @classmethod
    def _make(cls, values: Iterable[Any]) -> Self:
        return cls(*values)

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{name: getattr(self, name) for name in self.__signature__.parameters} | changes)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))
