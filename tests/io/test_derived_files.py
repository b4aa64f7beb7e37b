"""A result leaks nothing of its source, and what it says of its pixels is true."""

import base64
import io as streams
import os
import stat
import struct

import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from helpers import colour_photo, run
from PIL import Image, ImageSequence, PngImagePlugin
from scipy import ndimage

import tvtorch
from tvtorch import io

COLOUR = (255 * colour_photo(size=32)[0].movedim(0, -1)).byte().numpy()
GREY = COLOUR[..., 1]
QUICKLY = "--model tv --iterations 5"
pytestmark = pytest.mark.usefixtures("in_scratch")


def contents(name):
    with open(name, "rb") as file:
        return file.read()


def preview():
    Image.fromarray(COLOUR[::4, ::4]).save(file := streams.BytesIO(), "JPEG")
    return file.getvalue()


def exif_with_previews():
    """The camera's name, the size, a maker's note with a picture, and a second directory with the thumbnail."""
    jpeg = preview()

    def directory(following, *entries):
        rows = b"".join(struct.pack("<HHII", *entry) for entry in entries)
        return struct.pack("<H", len(entries)) + rows + struct.pack("<I", following)

    first = directory(68, (0x0110, 2, 4, int.from_bytes(b"cam\0", "little")), (0x8769, 4, 1, 38))
    exposure = directory(0, (0x927C, 7, len(jpeg), 98), (0xA002, 4, 1, 32))
    second = directory(0, (0x0201, 4, 1, 98 + len(jpeg)), (0x0202, 4, 1, len(jpeg)))
    return b"Exif\0\0II*\0\x08\0\0\0" + first + exposure + second + 2 * jpeg


@pytest.mark.parametrize("output", ["out.jpg", "out.png", "out.tif", "out.webp"])
def test_no_preview_of_the_old_pixels_is_kept(output):
    jpeg = preview()
    xmp = (
        b'<x a:Rating="5" exif:PixelXDimension="32"><xmpGImg:image>' + base64.b64encode(jpeg) + b"</xmpGImg:image></x>"
    )
    iptc = b"\x1c\x02\x05\0\x05title\x1c\x02\xca" + struct.pack(">H", len(jpeg)) + jpeg
    resource = b"Photoshop 3.0\x008BIM" + struct.pack(">HHI", 0x404, 0, len(iptc)) + iptc + bytes(len(iptc) % 2)
    extra = b"\xff\xed" + struct.pack(">H", len(resource) + 2) + resource
    Image.fromarray(COLOUR).save("in.jpg", exif=exif_with_previews(), xmp=xmp, extra=extra)
    assert run(f"denoise in.jpg -o {output} {QUICKLY}") == 0
    written = contents(output)
    assert jpeg[-80:] not in written and base64.b64encode(jpeg)[:200] not in written
    assert b'Rating="5"' in written and b"cam\0" in written and (b"title" in written) == (output[4:] in ("jpg", "tif"))
    assert run(f"upscale in.jpg -o large.jpg {QUICKLY}") == 0
    assert 0xA002 not in Image.open("large.jpg").getexif().get_ifd(0x8769) and b"PixelX" not in contents("large.jpg")


def test_metadata_in_the_text_of_a_png_is_dropped_and_named(capsys):
    text = PngImagePlugin.PngInfo()
    text.add_text("Raw profile type exif", "\nexif\n99\n" + exif_with_previews().hex(), zip=True)
    text.add_text("Title", "kept")
    Image.fromarray(COLOUR).save("in.png", pnginfo=text)
    assert run(f"denoise in.png -o out.png {QUICKLY}") == 0 and "packed into text" in capsys.readouterr().err
    assert Image.open("out.png").text == {"Title": "kept"}


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.mark.skipif(os.name != "posix", reason="needs permissions")
@pytest.mark.parametrize("private", [0o600, 0o640, 0o644])
def test_a_result_is_no_more_readable_than_its_source(private):
    Image.fromarray(GREY).save("in.png")
    fits.writeto("in.fits", GREY)
    zarr.create_array("in.zarr", data=GREY)
    open("old.png", "w").close()
    usual = mode("old.png")
    for name, searchable in (("in.png", 0), ("in.fits", 0), ("in.zarr", (private & 0o444) >> 2)):
        os.chmod(name, private | searchable)
    assert run("decompose in.png -o old.png --force --compare --iterations 2") == 0
    assert run("segment in.png -o mask.zarr") == 0
    assert run(f"denoise in.fits -o out.fits --tile 16 {QUICKLY}") == 0 == run(f"denoise in.zarr -o out.zarr {QUICKLY}")
    io.write("by_hand.tif", tvtorch.upscale(io.read("in.png"), model="tv", iterations=2))
    for name in ("old.png", "old_texture.png", "old_compare.png", "mask.zarr", "out.fits", "out.zarr", "by_hand.tif"):
        assert mode(name) & 0o444 == private & usual & 0o444, name


@pytest.mark.skipif(os.name != "posix", reason="needs permissions")
def test_a_private_folder_keeps_its_results_private():
    os.makedirs("in/private", 0o700)
    for name in ("in/open.png", "in/private/scan.png"):
        Image.fromarray(GREY).save(name)
    assert run(f"denoise in -o out {QUICKLY}") == 0
    assert mode("out/open.png") == mode("in/open.png") and mode("out/private/scan.png") == 0o600


@pytest.mark.parametrize("model", ["", "--model tv"])
def test_beads_keep_their_light_in_an_unsigned_file(model):
    random = np.random.default_rng(0)
    beads = ndimage.gaussian_filter(np.pad(random.random((64, 64)) < 0.004, 8) * 4e5, 1.5)
    tifffile.imwrite("in.tif", y := random.poisson(beads + 5).astype("u2"))
    assert run(f"deblur in.tif -o out.tif --kernel gaussian:1.5 {model}") == 0
    sharp = tifffile.imread("out.tif")
    assert sharp.mean() == pytest.approx(y.mean(), rel=0.03) and sharp.max() > 1.2 * y.max()


@pytest.mark.parametrize(
    ("dtype", "mark"), [("f4", -9999), ("i2", -9999), ("i2", -32768), ("i2", 9999), ("f4", 1e20), ("f4", 9.96921e36)]
)
@pytest.mark.filterwarnings("ignore::tvtorch.RestorationWarning")
def test_a_customary_mark_for_no_data_needs_no_tag(dtype, mark):
    terrain = (500 + 3.0 * GREY).astype(dtype)
    terrain[10:14, 5:20] = mark
    tifffile.imwrite("in.tif", terrain)
    zarr.create_array("in.zarr", data=terrain)
    line = "--kernel gaussian:1 --model tv"
    assert run(f"deblur in.tif -o told.tif {line} --nodata {mark}") == 0 == run(f"deblur in.tif -o out.tif {line}")
    assert run(f"deblur in.zarr -o out.zarr {line}") == 0
    told = tifffile.imread("told.tif")
    assert np.array_equal(tifffile.imread("out.tif"), told) and np.array_equal(told == mark, terrain == mark)
    assert abs(zarr.open("out.zarr")[:] - told).max() <= 1
    unit = 1 if dtype == "f4" else 32767
    assert abs(unit * tvtorch.deblur(terrain, "gaussian:1", model="tv") - told).max() <= 1.01


@pytest.mark.parametrize(
    "values",
    [np.linspace(-9999, 0, 64), np.linspace(-9999, 9999, 64), np.geomspace(1, 1e30, 64), np.uint16([9, 65535] * 32)],
)
def test_an_extreme_measurement_is_no_mark(values):
    np.save("in.npy", values.reshape(8, 8))
    assert io.read("in.npy").nodata is None


def test_a_palettes_index_for_no_data_is_no_colour():
    palette = 257 * np.random.default_rng(0).integers(0, 4, (3, 256)).astype("u2")
    indices = GREY // 16 + 4
    indices[3:6, 3:6] = 2
    tifffile.imwrite("in.tif", indices, colormap=palette, extratags=[(42113, 2, 0, "2", True)])
    assert run(f"inpaint in.tif -o out.tif {QUICKLY}") == 0
    assert np.array_equal(tifffile.imread("out.tif")[indices != 2, :3], palette.T[indices[indices != 2]] // 257)
    assert np.array_equal(io.read("in.tif").known[0, 0], indices != 2)


DRAFT = {"CD001001": -3e-4, "CD001002": 1e-4, "CD002001": 1e-4, "CD002002": 3e-4, "CRPIX1": 10.0, "CRPIX2": 20.0}
DRAFT |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80.0, "CRVAL2": -5.0}
PLATE = {"PLTRAH": 5, "PLTRAM": 42, "PLTRAS": 23.9, "PLTDECSN": "-", "PLTDECD": 4, "PLTDECM": 58, "PLTDECS": 37.0}
PLATE |= {"XPIXELSZ": 25.28, "YPIXELSZ": 25.28, "CNPIX1": 7000, "CNPIX2": 12000, "PPO3": 176000.0, "PPO6": 177000.0}
PLATE |= {f"AMD{axis}{n}": {1: 67.2, 2: 0.05, 3: -100.0, 8: 2e-6}.get(n, 0.0) for axis in "XY" for n in range(1, 21)}


@pytest.mark.parametrize("cards", [DRAFT, PLATE])
@pytest.mark.filterwarnings("ignore")
def test_stars_stay_where_they_are_under_older_coordinates(cards):
    fits.writeto("in.fits", GREY, fits.Header(cards))
    assert run(f"upscale in.fits -o out.fits --factor 2.5 {QUICKLY}") == 0
    places = np.array([[0.0, 0], [31, 5], [12, 31]])
    before = WCS(fits.getheader("in.fits")).all_pix2world(places, 0)
    after = WCS(fits.getheader("out.fits")).all_pix2world((places + 0.5) * 2.5 - 0.5, 0)
    assert 3600 * np.ptp(before, axis=0).min() > 20 and 3600 * abs(after - before).max() < 0.01


def test_a_cameras_pixel_size_follows_the_result():
    sizes = {"XPIXSZ": 5, "YPIXSZ": 5.0, "PIXSCALE": 1.2, "SECPIX2": 1.2}
    fits.writeto("in.fits", GREY, fits.Header(sizes | {"XBINNING": 2, "SECPIX1": "unknown"}))
    assert run(f"upscale in.fits -o out.fits {QUICKLY}") == 0
    header = fits.getheader("out.fits")
    assert all(header[key] == size / 2 for key, size in sizes.items()) and "XBINNING" not in header


@pytest.mark.parametrize(("factor", "origin"), [(2, 0), (3, 0), (2, 7.0)])
def test_a_skewed_map_keeps_its_place_and_its_space_group(factor, origin):
    with mrcfile.new("in.mrc", np.stack([GREY, GREY]).astype("f4")) as file:
        file.voxel_size = 2.0
        header = file.header
        header.nxstart, header.nystart, header.nzstart, header.ispg, header.origin = -4, 6, 3, 4, (origin, 0, 0)
        header.cellb.gamma = 120
        header.extra1 = np.void(struct.pack("=if", 1, 0.5))
    assert run(f"upscale in.mrc -o out.mrc --factor {factor} {QUICKLY}") == 0

    def centre(name):
        with mrcfile.open(name) as file:
            header = file.header
            middle = [header[f"n{axis}start"] + (header[f"n{axis}"] - 1) / 2 for axis in "xyz"]
            axes = np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]]) * np.c_[list(file.voxel_size.item())]
            return header.origin.item() + middle @ axes, int(header.ispg), header.extra1.tobytes(), header.cellb.item()

    (before, *then), (after, *now) = centre("in.mrc"), centre("out.mrc")
    assert np.allclose(before, after, atol=1e-4) and then == now


def test_an_enlarged_store_keeps_its_time_step_and_its_place_in_any_unit():
    axes = [
        {"name": name, "unit": unit} for name, unit in zip("tyx", ("minute", "nanometer", "micrometer"), strict=True)
    ]
    moves = [{"type": "scale", "scale": [5, 500, 0.5]}, {"type": "translation", "translation": [10, 3000, 2]}]
    group = zarr.open_group("in.zarr", mode="w", zarr_format=2)
    group.attrs["multiscales"] = [{"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": moves}]}]
    group.create_array("0", data=np.stack([GREY, GREY]))
    assert run(f"upscale in.zarr -o out.zarr {QUICKLY}") == 0
    (image,) = zarr.open("out.zarr").attrs["multiscales"]
    scale, shift = image["datasets"][0]["coordinateTransformations"]
    assert [axis["unit"] for axis in image["axes"]] == ["minute", "micrometer", "micrometer"]
    assert np.allclose([scale["scale"], shift["translation"]], [[5, 0.25, 0.25], [10, 2.875, 1.875]])


@pytest.mark.parametrize("output", ["out.png", "out.apng", "out.webp"])
def test_an_animation_keeps_every_frame_and_its_timing(output, capsys):
    frames = [COLOUR, COLOUR[::-1], 255 - COLOUR]
    first, *others = map(Image.fromarray, frames)
    first.save("in.png", save_all=True, append_images=others, duration=[40, 1500, 70], loop=3)
    assert run(f"denoise in.png -o {output} --weight 0") == 0 and not capsys.readouterr().err
    with Image.open(output) as image:
        found = [(np.asarray(frame.convert("RGB")), frame.info["duration"]) for frame in ImageSequence.Iterator(image)]
        assert image.info["loop"] == 3 and [duration for _, duration in found] == [40, 1500, 70]
    assert np.array_equal([pixels for pixels, _ in found], frames)


def test_both_views_of_a_stereo_pair_are_restored():
    Image.fromarray(COLOUR).save("in.mpo", save_all=True, append_images=[Image.fromarray(255 - COLOUR)], quality=95)
    assert run("denoise in.mpo -o out.mpo --weight 0") == 0
    with Image.open("out.mpo") as image:
        views = [np.asarray(frame, float) for frame in ImageSequence.Iterator(image)]
    assert abs(np.array(views) - [COLOUR, 255 - COLOUR]).mean() < 3


def test_a_jpeg_has_tables_only_while_they_describe_its_pixels():
    imagecodecs.imwrite("lossless.jpg", GREY.copy(), codec="jpeg8", lossless=True)
    assert np.array_equal((255 * io.read("lossless.jpg").pixels[0, 0]).round(), GREY)
    Image.fromarray(GREY).save("adobe.jpg", quality=20, extra=b"\xff\xee\0\x0eAdobe\0\x64\0\0\0\0\0")
    picture = io.read("adobe.jpg")
    assert ".compression" in picture.native and ".compression" not in picture.with_pixels(picture.pixels / 2).native


@pytest.mark.parametrize("option", ["--iterations 1,000", "--iterations 1.000", "--nodata -9,999"])
def test_thousands_in_an_option_are_refused_as_ambiguous(option, capsys):
    with pytest.raises(SystemExit):
        tvtorch.cli.main(f"denoise a.png -o b.png {option}".split())
    assert "ambiguous" in capsys.readouterr().err


def test_an_empty_last_column_is_refused():
    with open("kernel.csv", "w") as file:
        file.write("1,2,\n2,4,\n1,2,\n")
    with pytest.raises(io.FileError, match="last column is empty"):
        io.read_kernel("kernel.csv")


def test_a_stack_written_as_ome_tiff_keeps_its_axes_and_voxel_size():
    stack = np.random.default_rng(0).integers(0, 4000, (3, 2, 8, 9), "u2")
    header = {"axes": "ZCYX", "spacing": 0.5, "unit": "um"}
    tifffile.imwrite("stack.tif", stack, imagej=True, resolution=(5, 5), metadata=header)
    io.write("stack.ome.tif", io.read("stack.tif"))
    with tifffile.TiffFile("stack.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert file.series[0].axes == "ZCYX" and np.array_equal(file.asarray(), stack)
    assert [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"] == pytest.approx([0.5, 0.2, 0.2])
