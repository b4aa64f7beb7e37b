# The public names of `tvtorch`. A docstring would head each section of the reference.

from . import filters, io, learning, losses, metrics, modeling, operators, plot, potentials
from .layers.blind import BlindDeblur
from .layers.constrained import ConstrainedTV
from .layers.data_consistency import DataConsistency
from .layers.decomposition.hilbert import GradientConstrainedTV, TVHilbert
from .layers.decomposition.oscillating import MeyerTV, VeseOsher, WeakTexture
from .layers.decomposition.patch_rank import LowPatchRank
from .layers.decomposition.semi_blind import SemiBlindDeblur
from .layers.dictionary import DictionaryTV
from .layers.filter_bank_tv import FilterBankTV
from .layers.generalized import GeneralizedTV, HalfQuadratic
from .layers.higher_order import TGV, HessianTV, HybridTV, InfConvTV
from .layers.nonconvex import NonconvexHessianTV, NonconvexHybridTV, NonconvexTV
from .layers.nonlocal_tv import NonlocalTV
from .layers.restorer.layer import Restorer
from .layers.reweighted_filter_bank import ReweightedFilterBank
from .layers.ridge import Ridge
from .layers.segmentation.contours import AmbrosioTortorelli, FreeEndpointContours
from .layers.segmentation.regions import ChanVese, PiecewiseSmooth
from .layers.segmentation.softmax import TVSoftmax
from .layers.sharpening import GraduatedNonconvexity, L0Smoothing, PeronaMalik
from .layers.tv import TV
from .modeling import Energy, Layer, Model, PerIteration, Prior, Regularizer
from .restore.adapter import Report
from .restore.denoiser import Denoiser
from .restore.functions import Parts, Segmentation, deblur, decompose, denoise, inpaint, segment, upscale
from .restore.measure.noise import Noise, estimate_noise
from .restore.run.tiled import tiled
from .solution import ConvergenceWarning, Findings, RestorationWarning, Solution, State

__all__ = [
    "TGV",
    "TV",
    "AmbrosioTortorelli",
    "BlindDeblur",
    "ChanVese",
    "ConstrainedTV",
    "ConvergenceWarning",
    "DataConsistency",
    "Denoiser",
    "DictionaryTV",
    "Energy",
    "FilterBankTV",
    "Findings",
    "FreeEndpointContours",
    "GeneralizedTV",
    "GradientConstrainedTV",
    "GraduatedNonconvexity",
    "HalfQuadratic",
    "HessianTV",
    "HybridTV",
    "InfConvTV",
    "L0Smoothing",
    "Layer",
    "LowPatchRank",
    "MeyerTV",
    "Model",
    "Noise",
    "NonconvexHessianTV",
    "NonconvexHybridTV",
    "NonconvexTV",
    "NonlocalTV",
    "Parts",
    "PerIteration",
    "PeronaMalik",
    "PiecewiseSmooth",
    "Prior",
    "Regularizer",
    "Report",
    "RestorationWarning",
    "Restorer",
    "ReweightedFilterBank",
    "Ridge",
    "Segmentation",
    "SemiBlindDeblur",
    "Solution",
    "State",
    "TVHilbert",
    "TVSoftmax",
    "VeseOsher",
    "WeakTexture",
    "deblur",
    "decompose",
    "denoise",
    "estimate_noise",
    "filters",
    "inpaint",
    "io",
    "learning",
    "losses",
    "metrics",
    "modeling",
    "operators",
    "plot",
    "potentials",
    "segment",
    "tiled",
    "upscale",
]
