import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from helpers import close, samples
from PIL import Image, ImageCms

from tvtorch import io

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def copied(path, suffix=None, **options):
    target = path.with_name("cöpy 写" + (suffix or path.suffix))
    io.write(target, io.read(path, **options))
    return target


def png(width, height, depth, rows, interlace=0):
    chunks = [
        (b"IHDR", struct.pack(">IIBBBBB", width, height, depth, 0, 0, 0, interlace)),
        (b"IDAT", zlib.compress(rows)),
        (b"IEND", b""),
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(b)) + k + b + struct.pack(">I", zlib.crc32(k + b)) for k, b in chunks
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
def test_png_keeps_every_bit(tmp_path, dtype, channels):
    stored = samples(dtype, 5, 7, *channels)
    (path := tmp_path / "a.PNG").write_bytes(imagecodecs.png_encode(stored))
    close(io.read(path).pixels[0, 0], stored.reshape(5, 7, -1)[..., 0] / np.iinfo(dtype).max, 1e-7)
    np.testing.assert_array_equal(imagecodecs.png_decode(copied(path).read_bytes()), stored, strict=True)


@pytest.mark.parametrize(
    ("depth", "row", "values"),
    [(1, b"\xa0", [1, 0, 1]), (2, b"\x1c", [0, 1 / 3, 1]), (4, b"\x05\xf0", [0, 1 / 3, 1])],
)
def test_shallow_png_keeps_its_depth(tmp_path, depth, row, values):
    (path := tmp_path / "a.png").write_bytes(png(3, 1, depth, b"\0" + row))
    close(io.read(path).pixels.flatten(), values, 1e-7)
    assert copied(path).read_bytes() == path.read_bytes()


def test_interlaced_and_palette_png(tmp_path):
    (path := tmp_path / "a.png").write_bytes(png(2, 2, 8, bytes([0, 10, 0, 20, 0, 30, 40]), interlace=1))
    close(255 * io.read(path).pixels[0, 0], [[10, 20], [30, 40]], 1e-4)
    Image.fromarray(samples(np.uint8, 6, 6, 3)).quantize(4).save(path, transparency=1)
    np.testing.assert_array_equal(Image.open(copied(path)), Image.open(path).convert("RGBA"))


@pytest.mark.parametrize("source", [".png", ".jpg", ".tif"])
@pytest.mark.parametrize("target", [".png", ".JPEG", ".tiff"])
def test_profile_and_resolution_survive(tmp_path, source, target):
    Image.fromarray(samples(np.uint8, 6, 8, 3)).save(
        path := tmp_path / f"a{source}", icc_profile=PROFILE, dpi=(300, 150)
    )
    info = Image.open(copied(path, target)).info
    assert info["icc_profile"] == PROFILE and tuple(map(float, info["dpi"])) == pytest.approx((300, 150), abs=0.02)


def test_jpeg_is_turned_upright_once_and_inks_are_kept(tmp_path):
    exif, stored = Image.Exif(), np.tile(np.arange(16, dtype=np.uint8) * 16, (8, 1))
    exif[0x0112] = 6
    Image.fromarray(stored).save(path := tmp_path / "a.jpg", exif=exif, quality=100)
    close(io.read(copied(path)).pixels[0, 0], np.rot90(stored, -1) / 255, 0.02)
    Image.new("CMYK", (8, 8), (200, 0, 50, 0)).save(path, quality=100)
    assert (
        Image.open(copied(path, ".jpeg")).getpixel((0, 0))
        == Image.open(copied(path, ".tif")).getpixel((0, 0))
        == (200, 0, 50, 0)
    )
    assert Image.open(copied(path, ".png")).getpixel((0, 0)) == (55, 255, 205)


@pytest.mark.parametrize(
    "dtype", [np.uint8, np.int8, np.uint16, np.int16, np.int32, np.uint32, np.float16, np.float32, np.float64]
)
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 7), {"byteorder": ">", "compression": "lzw"}),
        ((3, 5, 7), {"photometric": "minisblack"}),
        ((5, 7, 4), {"photometric": "rgb", "extrasamples": [2]}),
        ((2, 5, 7, 3), {"photometric": "rgb", "bigtiff": True}),
        ((5, 7), {"photometric": "miniswhite"}),
    ],
)
def test_tiff_keeps_every_bit(tmp_path, dtype, shape, options):
    tifffile.imwrite(path := tmp_path / "a.tif", stored := samples(dtype, *shape), **options)
    np.testing.assert_array_equal(tifffile.imread(copied(path)), stored, strict=True)


def test_tiff_pages_planes_palettes_and_hyperstacks(tmp_path):
    path, stored = tmp_path / "a.tif", samples(np.uint8, 3, 5, 7)
    for page in stored:
        tifffile.imwrite(path, page, append=True)
    assert io.read(path).pixels.shape == (3, 1, 5, 7) and io.read(path, volume=True).pixels.shape == (
        1,
        1,
        3,
        5,
        7,
    )
    np.testing.assert_array_equal(tifffile.imread(copied(path, volume=True)), stored)
    tifffile.imwrite(path, stored, photometric="rgb", planarconfig="separate")
    close(io.read(path).pixels[0], stored / 255, 1e-7)
    Image.fromarray(np.moveaxis(stored, 0, 2)).quantize(8).save(path)
    np.testing.assert_array_equal(Image.open(copied(path, ".png")), Image.open(path).convert("RGB"))
    tifffile.imwrite(
        path, stack := samples(np.uint16, 3, 2, 5, 7), imagej=True, metadata={"axes": "ZCYX", "spacing": 2.5}
    )
    with tifffile.TiffFile(copied(path, ".tiff")) as tiff:
        assert (
            tiff.series[0].axes == "ZCYX" and tiff.imagej_metadata["spacing"] == 2.5 and (tiff.asarray() == stack).all()
        )


@pytest.mark.parametrize("shape", [(9,), (5, 7), (5, 7, 3), (3, 5, 7), (6, 5, 7), (2, 3, 5, 7), (5, 7, 1)])
def test_npy_keeps_shape_and_range(tmp_path, shape):
    np.save(path := tmp_path / "a.npy", stored := samples(np.float64, *shape))
    np.testing.assert_array_equal(np.load(copied(path)), stored, strict=True)


def test_values_are_clipped_and_rounded_never_wrapped(tmp_path):
    io.write(tmp_path / "a.png", torch.tensor([[-0.02, 0.499 / 255, 0.501 / 255, 1.03]]))
    assert np.asarray(Image.open(tmp_path / "a.png")).tolist() == [[0, 0, 1, 255]]


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".npy"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.6])
def test_truncated_files_are_named(tmp_path, suffix, kept):
    io.write(path := tmp_path / f"a{suffix}", torch.rand(3 if suffix == ".tif" else 1, 1, 40, 40))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(io.FileError, match=f"a{suffix}: ."):
        io.read(path)


def test_oversized_headers_are_refused_before_decoding(tmp_path):
    (path := tmp_path / "a.png").write_bytes(png(100_000, 100_000, 8, b""))
    with pytest.raises(io.FileError, match="10,000,000,000 pixels"):
        io.read(path)
    for suffix in (".jpg", ".tif", ".npy"):
        io.write(path := tmp_path / f"a{suffix}", torch.rand(9, 9))
        with pytest.raises(io.FileError, match="limit of 80"):
            io.read(path, max_pixels=80)


def test_nothing_is_replaced_or_left_half_written(tmp_path):
    io.write(path := tmp_path / "a.png", torch.zeros(4, 4))
    before = path.read_bytes()
    for image, overwrite, cause in (
        (torch.ones(4, 4), False, "exists"),
        (torch.rand(2, 1, 4, 4), True, "cannot hold"),
        (torch.full((4, 4), torch.nan), True, "NaN"),
    ):
        with pytest.raises(io.FileError, match=cause):
            io.write(path, image, overwrite)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1,0.5\n1,0,1",
        "0,5;1;0,5\r\n1;0;1;\r\n;;\r\n",
        "# psf\n 0.5  1 0.5\n\n1\t0\t1\n",
        "0,5 1 0,5\n1 0 1",
        'sep=,\n"0,5","1","0,5"\n1,0,1',
        "[[5e-1, 1, .5],\n [1, 0, 1]]",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_kernel_tables_as_people_save_them(tmp_path, text, encoding):
    (path := tmp_path / "k.csv").write_bytes(text.encode(encoding))
    close(io.read_kernel(path), [[0.125, 0.25, 0.125], [0.25, 0, 0.25]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 -1", "sums to zero"),
        ("1 2 1".encode("utf-16-le").decode(), "not as UTF-16"),
        ("1 2\n3", "line 2"),
        ("1 nan", "NaN"),
        ("1,2\n3,x", "'x'"),
        ("", "no numbers"),
        ("1,,2", "line 1"),
        ("1 2 #N/A", "#N/A"),
    ],
)
def test_bad_kernel_tables_name_the_cause(tmp_path, text, cause):
    (path := tmp_path / "k.txt").write_text(text)
    with pytest.raises(io.FileError, match=f"k.txt.*{cause}"):
        io.read_kernel(path)
