"""The balance between first- and second-order terms, shared by the hybrid layers."""

from torch import Tensor

from ..modeling import FRACTION, Call, Extent, GridLayer, Value
from ..operators.blur import Blur
from ..operators.psf import gaussian_kernel
from ..prox.norms import squared_norm

# The detector 1 / (1 + |∇(G ∗ f)|²) is meant for grey levels to 255. On [0, 1] it would be 1 everywhere,
# and at face value 0 wherever there is noise, so gradients are measured against this.
_EDGE_CONTRAST = 0.05


def declare_balance(layer: GridLayer, balance: Value | str) -> bool:
    """Declare `balance`, and return whether it multiplies the edge detector."""
    if isinstance(balance, str) and balance != "edge":
        raise ValueError(f"balance must be a number in [0, 1], a map or 'edge', got {balance!r}")
    layer.declare("balance", 0.8 if isinstance(balance, str) else balance, FRACTION, Extent.PIXEL)
    return isinstance(balance, str)


def balance_field(layer: GridLayer, call: Call, detects_edges: bool) -> Tensor:
    balance = call.field("balance")
    if not detects_edges:
        return balance
    smooth = call.start
    taps = gaussian_kernel(call.start.real.new_ones(()), 7).sum(0)
    for axis in layer.grid.axes:
        smooth = Blur(taps, layer.grid.extension)(smooth.movedim(axis, -1)).movedim(-1, axis)
    slope = squared_norm(layer.gradient(smooth), (1, 2) if layer.channels == "coupled" else 2)
    return balance / (1 + call.in_units(slope, slope, -2) / _EDGE_CONTRAST**2)
