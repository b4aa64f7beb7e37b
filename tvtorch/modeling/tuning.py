"""How stiffly the solvers hold each term of the built-in models, against the gradient of TV at 1.

A term's stiffness scales its dual step, or its ADMM penalty. Any positive value converges to the same minimiser;
these were tuned on photographs to get there in the fewest steps. Second differences are small beside their norm
bound, so they want more than first ones. Terms that share the image with a hidden unknown want less.
"""

HESSIAN = 7.0
HESSIAN_BESIDE_GRADIENT = 4.0
FILTER_BANK = 2.0

INF_CONV_JUMPS = 0.6
INF_CONV_CURVATURE = 6.0
TGV_JUMPS = 0.8
TGV_CURVATURE = 1.6

# Reweighting makes some weights far larger than their mean, which the penalty is set by.
REWEIGHTED_GRADIENT = 3.0
REWEIGHTED_HESSIAN = 15.0

DICTIONARY_CONSTRAINT = 0.3
DICTIONARY_PENALTY = 3.0

CARTOON_BESIDE_PATCHES = 0.5
PATCH_TEXTURE = 0.6
CARTOON_BESIDE_FIELD = 2.0
# The field of a texture is larger than the texture by about its period over 2π.
PENALISED_FIELD = 0.1
BOUNDED_FIELD = 0.001


def residual_ball(data_stiffness: float) -> float:
    """The penalty for a bound on the residual. It follows a stiff quadratic term's, but less extremely."""
    return data_stiffness**0.5 / 2
