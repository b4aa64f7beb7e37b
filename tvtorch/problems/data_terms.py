"""How the misfit between predicted and measured data is priced."""

from torch import Tensor

from ..prox.penalties import Norm, Penalty, Quadratic


class DataTerm:
    """A convex function of `Au` and the data. A subclass needs `penalty`; pass an instance as `fidelity=`."""

    # Whether it is exactly ½‖Au − f‖², which solvers can take into their linear step.
    is_least_squares = False

    def penalty(self, data: Tensor) -> Penalty:
        """The term as a function of `Au`, for a batch of data."""
        raise NotImplementedError(f"{type(self).__name__} must define penalty(data)")

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class LeastSquares(DataTerm):
    """½‖Au − f‖², for Gaussian noise: `fidelity="l2"`."""

    is_least_squares = True

    def penalty(self, data: Tensor) -> Penalty:
        return Quadratic(data)


class LeastAbsolute(DataTerm):
    """‖Au − f‖₁, for impulse noise: `fidelity="l1"`."""

    def penalty(self, data: Tensor) -> Penalty:
        return Norm(data.real.new_ones((1,) * data.ndim), centre=data)


LEAST_SQUARES = LeastSquares()
_BY_NAME = {"l2": LEAST_SQUARES, "l1": LeastAbsolute()}


def data_term(fidelity: str | DataTerm) -> DataTerm:
    """The term that a layer's `fidelity` stands for."""
    if isinstance(fidelity, DataTerm):
        return fidelity
    if not isinstance(fidelity, str) or fidelity not in _BY_NAME:
        raise ValueError(f"fidelity={fidelity!r} is not available here; use one of {tuple(_BY_NAME)}, or a DataTerm")
    return _BY_NAME[fidelity]
