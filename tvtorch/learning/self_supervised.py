"""Losses that need only measurements."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..inference.restore.risk import sure
from ..modeling.call import Call
from ..operators.padding import mirrored


def measurement_risk(
    restore: Callable[[Tensor], Tensor], data: Tensor, sigma: float, arguments: Mapping[str, Any], spatial_dims: int
) -> Tensor:
    """Stein's estimate of ‖A(u − truth)‖² for each sample. Only that much of the error shows in the data."""
    if arguments.get("operator") is None and arguments.get("background") is None:
        return sure(restore, data, sigma)
    call = Call.of(data, arguments.get("operator"), spatial_dims, torch.float32)
    operator = call.observation.operator

    def predict(measured: Tensor) -> Tensor:
        image = restore(measured)
        # Beyond the frame the layer returns nothing, so a mirror stands in.
        predicted = call.observation.predict(mirrored(image, call.margins)) + arguments.get("background", 0)
        return predicted if operator is None else operator.zero_unmeasured(predicted)

    return sure(predict, call.data, sigma)
