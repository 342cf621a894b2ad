"""Objects that can be rebuilt from plain data, so that files never need a pickle."""

from dataclasses import fields, is_dataclass
from typing import Any, ClassVar


class Storable:
    """A class whose constructor arguments describe an instance in full.

    A subclass names itself for files: `class Pade(Storable, stored_as="pade")`. That name and the names of
    its arguments are part of the file format.
    """

    classes: ClassVar[dict[str, type["Storable"]]] = {}
    stored_as: ClassVar[str]

    def __init_subclass__(cls, stored_as: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if stored_as is not None:
            cls.stored_as = stored_as
            Storable.classes[stored_as] = cls

    def arguments(self) -> dict[str, Any]:
        """Constructor arguments: numbers, strings, arrays, tensors, other storables, and lists and dicts of them.

        A dataclass needs no more than its fields.
        """
        if not is_dataclass(self):
            raise NotImplementedError
        return {field.name: getattr(self, field.name) for field in fields(self)}
