"""What each command does to the pixels of one file."""

from .deblur import Deblur
from .denoise import Denoise
from .inpaint import Inpaint
from .parts import Decompose, Segment
from .upscale import Upscale

JOBS = {
    "denoise": Denoise,
    "deblur": Deblur,
    "inpaint": Inpaint,
    "upscale": Upscale,
    "decompose": Decompose,
    "segment": Segment,
}
