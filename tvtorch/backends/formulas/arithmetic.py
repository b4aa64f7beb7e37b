"""Torch's pointwise functions on `Lanes`, built from the few operations that the code generators know."""

from collections.abc import Callable
from typing import Any

from ..stencils.sites import Lanes


class ComplexLanes:
    """A complex value for each pixel. The other operand may be real."""

    def __init__(self, real: Lanes, imag: Lanes) -> None:
        self.real = real
        self.imag = imag

    def __add__(self, other: Any) -> "ComplexLanes":
        if isinstance(other, ComplexLanes):
            return ComplexLanes(self.real + other.real, self.imag + other.imag)
        return ComplexLanes(self.real + other, self.imag)

    def __mul__(self, other: Any) -> "ComplexLanes":
        if isinstance(other, ComplexLanes):
            return self * other.real + ComplexLanes(-self.imag, self.real) * other.imag
        return ComplexLanes(self.real * other, self.imag * other)

    def __sub__(self, other: Any) -> "ComplexLanes":
        return self + other * -1

    def __rsub__(self, other: Lanes) -> "ComplexLanes":
        return self * -1 + other

    def __truediv__(self, other: Lanes) -> "ComplexLanes":
        return ComplexLanes(self.real / other, self.imag / other)

    __radd__ = __add__
    __rmul__ = __mul__


class Truth(Lanes):
    """A condition as 1 or 0. As in torch, the sum of two is their union."""

    def __add__(self, other: Any) -> Lanes:
        return _truth(self.at_least(other)) if isinstance(other, Truth) else super().__add__(other)


def _truth(x: Lanes) -> Truth:
    return Truth(x.site, x.value)


def real_linear(function: Callable[[Lanes], Lanes], x: Any) -> Any:
    """A real linear map of a value that may be complex."""
    return ComplexLanes(function(x.real), function(x.imag)) if isinstance(x, ComplexLanes) else function(x)


def _if_below(a: Lanes, b: Lanes | float, chosen: Lanes | float, otherwise: Lanes | float) -> Lanes:
    return a.site.select(a.below(b), a.site.lanes(chosen), otherwise)


def _less(a: Lanes, b: Lanes | float) -> Truth:
    return _truth(_if_below(a, b, 1, 0))


def _negation(x: Lanes) -> Truth:
    return _less(x, 0.5)


def _sign(x: Lanes) -> Lanes:
    return _if_below(x, 0, -1, _less(x.site.lanes(0), x))


def _absolute(x: Any) -> Lanes:
    return root(x.real * x.real + x.imag * x.imag) if isinstance(x, ComplexLanes) else x * _sign(x)


def root(square: Lanes) -> Lanes:
    """The square root of a sum of squares, with a zero gradient at zero."""
    return square.at_least(square.site.tiny).apply("sqrt") * _less(square.site.lanes(0), square)


def _decay(x: Lanes) -> Lanes:
    """exp(−|x|), which cannot overflow."""
    return _if_below(x, 0, x, -x).apply("exp")


def _sigmoid(x: Lanes) -> Lanes:
    return _if_below(x, 0, _decay(x), 1) / (_decay(x) + 1)


def _log1p(x: Lanes) -> Lanes:
    """Where 1 + x would round, two terms of the series are exact."""
    return _if_below(x * x, 2 ** (-4 * x.site.itemsize), x - x * x * 0.5, (x + 1).apply("log"))


def power(x: Lanes, exponent: float) -> Lanes:
    """`x` to the power ±½, or to a whole power that is not zero."""
    if abs(exponent) == 0.5:
        return x.apply("sqrt" if exponent > 0 else "rsqrt")
    if exponent < 0:
        return x.site.lanes(1) / power(x, -exponent)
    if exponent == 1:
        return x
    half = power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def any_power(x: Lanes, exponent: Lanes, of_zero: Lanes, of_minus_one: Lanes) -> Lanes:
    """`x` to any power, given the powers of 0 and −1, which say whether the exponent is whole."""
    size = _absolute(x)
    is_zero = size.below(x.site.tiny)
    magnitude = (exponent * x.site.select(is_zero, x.site.lanes(1), size).apply("log")).apply("exp")
    return magnitude * x.site.select(is_zero, of_zero, _if_below(x, 0, of_minus_one, 1))


# By torch's names. Each has torch's gradient at its kinks, except that a tie goes to the first operand.
POINTWISE: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda x: x * -1,
    "reciprocal": lambda x: x.site.lanes(1) / x,
    "square": lambda x: x * x,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "lerp": lambda a, b, share: a + (b - a) * share,
    "abs": _absolute,
    "sign": _sign,
    "relu": lambda x, inplace=False: x * _less(x.site.lanes(0), x),
    "minimum": lambda a, b: _if_below(b, a, b, a),
    "maximum": lambda a, b: a.at_least(b),
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _negation(_less(b, a)),
    "ge": lambda a, b: _negation(_less(a, b)),
    "ne": lambda a, b: _less(a, b) + _less(b, a),
    "eq": lambda a, b: _negation(_less(a, b) + _less(b, a)),
    "logical_and": lambda a, b: _truth(a * b),
    "logical_or": lambda a, b: _truth(a.at_least(b)),
    "logical_not": _negation,
    "where": lambda condition, a, b: _if_below(condition, 0.5, b, a),
    "sqrt": lambda x: x.apply("sqrt"),
    "rsqrt": lambda x: x.apply("rsqrt"),
    "exp": lambda x: x.apply("exp"),
    "log": lambda x: x.apply("log"),
    "log1p": _log1p,
    "sigmoid": _sigmoid,
    "tanh": lambda x: _sigmoid(x * 2) * 2 - 1,
    "softplus": lambda x: x.at_least(0) + _log1p(_decay(x)),
    "logaddexp": lambda a, b: _if_below(b - a, 0, a, b) + _log1p(_decay(b - a)),
    "detach": lambda x: real_linear(lambda part: part.apply("detach"), x),
    "zeros_like": lambda x: real_linear(lambda part: part.site.lanes(0), x),
    "ones_like": lambda x: x.site.lanes(1),
    "conj": lambda x: ComplexLanes(x.real, -x.imag) if isinstance(x, ComplexLanes) else x,
    "real": lambda x: x.real if isinstance(x, ComplexLanes) else x,
    "imag": lambda x: x.imag,
}
