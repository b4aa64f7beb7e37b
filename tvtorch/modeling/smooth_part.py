"""Any smooth function of the image as a part of a model."""

from collections.abc import Callable

from torch import Tensor, nn

from .._utils.parameters import NON_NEGATIVE, Extent, Learn, Value
from ..problems.energies import SmoothTerm
from .call import Call
from .regularizer import Part


class Energy(Part):
    """`weight·module(u)`, for any smooth function of the image: one part of a `Model`, alone or beside others.

    Autograd gives its slope, and the solver finds its own steps. The energy need not be convex; the result is then
    the local minimum that descent reaches from the first guess, or from `init=`. At an open depth, gradients are
    those of that minimum, in constant memory.

    Args:
        module: a module or function that takes a batch `(B, C, ...)` to one number for each sample, `(B,)`. Its
            slope must be continuous. Its parameters are registered, and learn whatever `learn` says. If it has a
            method `value_and_slope(u)`, that is called in place of autograd.
        weight: a number or one per sample. Learnable.
        learn: as for a layer.

    Examples:
        >>> def roughness(u):
        ...     return u.diff().square().sum((1, 2))
        >>> Model(Energy(roughness, 0.25), spatial_dims=1)(torch.tensor([0.0, 1.0]))
        tensor([0.2500, 0.7500])
    """

    is_smooth = True

    def __init__(self, module: Callable[[Tensor], Tensor], weight: Value = 1.0, *, learn: Learn = False) -> None:
        super().__init__()
        if isinstance(module, type) or not callable(module):
            raise TypeError(
                f"Energy needs a module or a function that gives one number for each sample, got {module!r}"
            )
        self.module = module
        # A bound method's module has parameters that must be registered.
        owner = getattr(module, "__self__", None)
        self.owner = owner if isinstance(owner, nn.Module) else None
        self.declare("weight", weight, NON_NEGATIVE, Extent.SAMPLE)
        self.mark_learned(learn)

    def smooth_term(self, call: Call, values: dict[str, Tensor], is_coupled: bool) -> SmoothTerm:
        holder = self.module if isinstance(self.module, nn.Module) else self.owner
        held = () if holder is None else (*holder.parameters(), *holder.buffers())
        # A network keeps its own precision, whatever the solver computes in.
        precision = next((x.dtype for x in held if x.is_floating_point()), call.start.real.dtype)
        if precision == call.start.real.dtype or call.start.is_complex():
            return SmoothTerm(self.module, values["weight"])
        return SmoothTerm(lambda image: self.module(image.to(precision)), values["weight"])
