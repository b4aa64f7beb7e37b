"""OME-TIFF's XML. It is passed on whole, with only its pointers to the planes rewritten."""

import uuid
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ..picture import Picture
from ..units import Metadata, voxel_size

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPageSeries

METADATA = "OME metadata"
TYPES = {"float32": "float", "float64": "double", "complex64": "complex", "complex128": "double-complex", "bool": "bit"}
TYPES |= {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
# What comes after the channels in a `Pixels` element, where the new pointer takes the place of the old.
_POINTERS = ("TiffData", "BinData", "MetadataOnly")


class SourceXml(NamedTuple):
    """The XML of a file, and the array that it describes."""

    xml: str
    axes: str
    shape: tuple[int, ...]
    images: int
    # For each plane, the name of its file and its page there.
    homes: list[tuple[str, int]]


def _stored_pixels(root: ElementTree.Element) -> list[ElementTree.Element]:
    return [pixels for pixels in root.iterfind("{*}Image/{*}Pixels") if pixels.find("{*}TiffData") is not None]


def read(
    tiff: "TiffFile", parts: list["TiffPageSeries"], axes: str, shape: tuple[int, ...]
) -> tuple[SourceXml, Metadata]:
    """What `rewritten` needs, and the voxel size."""
    homes = [(page.parent.filehandle.name, page.index) for part in parts for page in part.pages]
    pixels = _stored_pixels(ElementTree.fromstring(tiff.ome_metadata))[0]
    steps = [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"]
    units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    spacing = voxel_size([None if step is None else float(step) for step in steps], units)
    return SourceXml(tiff.ome_metadata, axes, shape, len(parts), homes), spacing


def files_of_set(path: Path) -> list[Path]:
    """The files beside this one that its OME-XML spreads a dataset over, if they are several."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        xml = tiff.ome_metadata
    pointers = ElementTree.fromstring(xml).iterfind(".//{*}TiffData/{*}UUID") if xml else ()
    names = {pointer.get("FileName", path.name) for pointer in pointers}
    is_set = len(names) > 1 and path.name in names and all(Path(name).name == name for name in names)
    return [path.with_name(name) for name in sorted(names)] if is_set else []


def _resized(root: ElementTree.Element, original: SourceXml) -> None:
    """Give the images the height and width of `original.shape`, over the same field of view."""
    sizes = dict(zip(original.axes, original.shape, strict=True))
    changes = [(x, axis) for x in _stored_pixels(root) for axis in "YX" if int(x.get(f"Size{axis}", 0)) != sizes[axis]]
    for pixels, axis in changes:
        if (step := pixels.get(f"PhysicalSize{axis}")) is not None:
            pixels.set(f"PhysicalSize{axis}", repr(float(step) * int(pixels.attrib[f"Size{axis}"]) / sizes[axis]))
        pixels.set(f"Size{axis}", str(sizes[axis]))
    # Regions of interest are drawn in pixels.
    for parent in list(root.iter()) if changes else ():
        for child in [*parent.findall("{*}ROI"), *parent.findall("{*}ROIRef")]:
            parent.remove(child)


def _text(root: ElementTree.Element) -> bytes:
    # Many readers expect OME's own elements without a prefix.
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def of_part(xml: str, original: SourceXml) -> bytes:
    """The XML of one file of a set, at the size that `original` has now."""
    root = ElementTree.fromstring(xml)
    _resized(root, original)
    return _text(root)


def rewritten(original: SourceXml, dtype: np.dtype) -> bytes | None:
    """The XML for the same planes in order in one file; None if it also describes images that were not read."""
    root = ElementTree.fromstring(original.xml)
    images = _stored_pixels(root)
    if len(images) != original.images:
        return None
    namespace = root.tag.removesuffix("OME")
    root.set("UUID", uuid.uuid4().urn)
    planes = len(original.homes) // original.images
    for index, pixels in enumerate(images):
        old = [child for child in pixels if child.tag.removeprefix(namespace) in _POINTERS]
        pointer = ElementTree.Element(f"{namespace}TiffData", IFD=str(index * planes), PlaneCount=str(planes))
        pixels.insert(list(pixels).index(old[0]), pointer)
        for child in old:
            pixels.remove(child)
        if "BigEndian" in pixels.attrib:
            pixels.set("BigEndian", "false")
        if pixels.get("Type") != TYPES[dtype.name]:
            pixels.set("Type", TYPES[dtype.name])
            pixels.attrib.pop("SignificantBits", None)
    _resized(root, original)
    return _text(root)


def new_metadata(picture: Picture, axes: str) -> Metadata:
    """The metadata from which tifffile makes the XML."""
    metadata: Metadata = {"axes": axes}
    for axis, step in zip("ZYX", picture.spacing or (), strict=False):
        if step is not None:
            metadata |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": picture.unit or "reference frame"}
    return metadata
