"""How the misfit between predicted and measured data is penalised."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..prox.misfits import Counts, Squares
from ..prox.penalties import Norm, Penalty


class Readings(NamedTuple):
    """What a data term compares `gain·v` with, for a prediction `v`. `None` stands for 1, or for no background."""

    data: Tensor  # less the background
    weight: Tensor | None = None
    background: Tensor | None = None
    gain: Tensor | None = None

    def per_gain(self, values: Tensor) -> Tensor:
        """`values` in the prediction's own units. Where the gain is zero they do not matter."""
        return values if self.gain is None else values / torch.where(self.gain == 0, 1, self.gain)

    def weight_with_gain(self, degree: int) -> Tensor:
        """The weight once the gain is taken out of a misfit that grows with this power."""
        weight = self.data.real.new_ones((1,) * self.data.ndim) if self.weight is None else self.weight
        return weight if self.gain is None else weight * self.gain.abs() ** degree


class DataTerm:
    """A convex function of `Au` and the data. A subclass needs `penalty`; pass an instance as `fidelity=`."""

    # Whether it is exactly ½‖Au − f‖², which solvers can take into their linear step.
    is_least_squares = False
    # Whether it is a sum over the measurements, and `weighted` takes all that `Readings` can hold.
    is_pointwise = False

    def penalty(self, data: Tensor) -> Penalty:
        """The term as a function of `Au`, for a batch of data."""
        raise NotImplementedError(f"{type(self).__name__} must define penalty(data)")

    def weighted(self, readings: Readings) -> Penalty:
        """The data term with a weight for each measurement. Override it to allow `data_weight=`."""
        if readings.weight is not None:
            raise ValueError(f"{self!r} cannot honour data_weight; define its weighted(readings), or leave that out")
        return self.penalty(readings.data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class _Pointwise(DataTerm):
    is_pointwise = True

    def penalty(self, data: Tensor) -> Penalty:
        return self.weighted(Readings(data))


class LeastSquares(_Pointwise):
    """½‖Au − f‖², for Gaussian noise: `fidelity="l2"`."""

    is_least_squares = True

    def weighted(self, readings: Readings) -> Penalty:
        is_plain = readings.weight is None and readings.gain is None
        return Squares(readings.per_gain(readings.data), None if is_plain else readings.weight_with_gain(2))


class LeastAbsolute(_Pointwise):
    """‖Au − f‖₁, for impulse noise: `fidelity="l1"`."""

    def weighted(self, readings: Readings) -> Penalty:
        return Norm(readings.weight_with_gain(1), centre=readings.per_gain(readings.data))


class HuberTerm(_Pointwise):
    """Half the square of residuals up to a threshold, and its tangent beyond: `fidelity="huber"`."""

    def __init__(self, threshold: Tensor) -> None:
        self.threshold = threshold

    def weighted(self, readings: Readings) -> Penalty:
        threshold = readings.per_gain(self.threshold).abs()
        return Squares(readings.per_gain(readings.data), readings.weight_with_gain(2), threshold)


class Poisson(_Pointwise):
    """Σ (Au + b) − f·log(Au + b), for counts: `fidelity="poisson"`."""

    def weighted(self, readings: Readings) -> Penalty:
        data = readings.data
        background = data.new_zeros((1,) * data.ndim) if readings.background is None else readings.background
        counts = readings.per_gain(data + background).clamp(min=0)
        return Counts(counts, readings.weight_with_gain(1), readings.per_gain(background))


LEAST_SQUARES = LeastSquares()
