"""Linear operators, each with its adjoint and a norm bound, and blur kernels."""

from .adjoint_check import check_adjoint
from .base import Operator
from .blur import Blur
from .differences import Differences, Gradient, Hessian
from .filter_bank import FilterBank, Stack
from .generic import FunctionOperator
from .graph import Graph
from .matrix import Matrix
from .multiply import Multiply
from .nonlinear import Nonlinear
from .psf import box_kernel, disc_kernel, gaussian_kernel, motion_kernel
from .radon.operator import Radon
from .sampling import Downsample, FourierSampling, Mask
from .spectral import dct, idct
from .wavelets import WaveletPackets, Wavelets

__all__ = [
    "Blur",
    "Differences",
    "Downsample",
    "FilterBank",
    "FourierSampling",
    "FunctionOperator",
    "Gradient",
    "Graph",
    "Hessian",
    "Mask",
    "Matrix",
    "Multiply",
    "Nonlinear",
    "Operator",
    "Radon",
    "Stack",
    "WaveletPackets",
    "Wavelets",
    "box_kernel",
    "check_adjoint",
    "dct",
    "disc_kernel",
    "gaussian_kernel",
    "idct",
    "motion_kernel",
]
