"""Objects whose state a checkpoint restores in place."""

from typing import Any, Protocol

from torchqmc.checkpoint.names import STATES, code_names, name_in_code


class HasState(Protocol):
    def state(self) -> Any: ...

    def restore(self, state: Any) -> None: ...


class Resumable:
    """Its state is the attributes that `checkpoint.names.STATES` lists for its class and its bases.

    An attribute that has a state itself, alone or in a list, is restored in place too.
    """

    def state(self) -> dict[str, Any]:
        return {stored: _state_of(getattr(self, name)) for stored, name in _saved(type(self)).items()}

    def restore(self, state: dict[str, Any]) -> None:
        for stored, value in state.items():
            name = _saved(type(self))[stored]
            setattr(self, name, _restored(getattr(self, name), value))


def _saved(kind: type) -> dict[str, str]:
    return code_names(" ".join(STATES.get(name_in_code(base) or "", "") for base in reversed(kind.__mro__)))


def _state_of(value: Any) -> Any:
    if isinstance(value, list):
        return [_state_of(item) for item in value]
    return value.state() if hasattr(value, "restore") else value


def _restored(value: Any, state: Any) -> Any:
    if isinstance(value, list) and value and hasattr(value[0], "restore"):
        return [_restored(*pair) for pair in zip(value, state, strict=True)]
    if not hasattr(value, "restore"):
        return state
    value.restore(state)
    return value
