"""Model blocks on their way between agents."""

from collections.abc import Sequence

import numpy as np

from ....protocol.arrays import Arrays
from ....protocol.model.plant_model import Dynamics
from ...collective import Exchange, Program

_PLAIN = ("input_gain", "offset", "output", "output_offset", "sensor_noise", "mean")
_BY_SUBSYSTEM = ("transition", "process_noise", "covariance")


def share(
    name: str, model: Dynamics, partners: tuple[str, ...], needed: Sequence[str]
) -> Program[dict[str, Dynamics]]:
    """Swap models with `partners`. The result has this one first, then those `needed`."""
    arrays: Arrays = {key: getattr(model, key) for key in _PLAIN}
    arrays |= {f"{key}/{j}": block for key in _BY_SUBSYSTEM for j, block in getattr(model, key).items()}
    arrays["delays"] = np.array([float(model.delays)])
    heard = yield Exchange(partners, arrays)
    return {name: model, **{j: _unpack(heard[j]) for j in needed}}


def _unpack(arrays: Arrays) -> Dynamics:
    blocks: dict[str, Arrays] = {key: {} for key in _BY_SUBSYSTEM}
    for label, block in arrays.items():
        key, _, name = label.partition("/")
        if name:
            blocks[key][name] = block
    return Dynamics(
        transition=blocks["transition"],
        process_noise=blocks["process_noise"],
        covariance=blocks["covariance"],
        delays=int(arrays["delays"][0]),
        variance_floor=Dynamics.variance_floor,
        **{key: arrays[key] for key in _PLAIN},
    )
