"""Koopman subsystem models and distributed moving horizon estimation. docs/python.md is the guide.

    model = koopmesh.identify("plant.toml", history)
    estimates = model.estimate(new_data)

Only the names in `__all__` are public. The subpackages are the implementation, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .agents.lifting import lift
    from .launch.api.linear import LinearSubsystem
    from .launch.api.model import Estimates, Estimator, Model, identify, linear_model, load_model, load_spec
    from .protocol.errors import InputError, KoopmeshError

__all__ = [
    "Estimates",
    "Estimator",
    "InputError",
    "KoopmeshError",
    "LinearSubsystem",
    "Model",
    "identify",
    "lift",
    "linear_model",
    "load_model",
    "load_spec",
]

_HOMES = {
    "lift": ".agents.lifting",
    "LinearSubsystem": ".launch.api.linear",
    "InputError": ".protocol.errors",
    "KoopmeshError": ".protocol.errors",
}


def __getattr__(name: str) -> Any:
    # Every agent process imports this package, and must not pay for pandas.
    if name not in __all__:
        raise AttributeError(f"module 'koopmesh' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, ".launch.api.model"), __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
