"""Photographs' formats and metadata, checked with the libraries that own them."""

import os
import sys
import warnings

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from helpers import close, run, same, samples
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps, IptcImagePlugin

from tvtorch import io
from tvtorch.io import tables
from tvtorch.io.tiff import writing

pytestmark = pytest.mark.usefixtures("in_scratch")
RGB = samples(np.uint8, 6, 8, 3)
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><dc:title>harbour</dc:title></x:xmpmeta>'


def copy(source, target):
    assert run(f"denoise {source} -o {target} --weight 0") == 0


@pytest.mark.parametrize("suffix", ["bmp", "webp", "ppm", "jp2", "tga", "qoi", "pcx", "gif", "jfif", "avif"])
def test_what_pillow_writes_is_read_and_lossless_formats_come_back(suffix):
    Image.fromarray(RGB).save(name := f"a.{suffix}")
    expected = np.asarray(Image.open(name).convert("RGB"))
    close(255 * io.read(name).pixels[0].permute(1, 2, 0), expected.copy(), 40 if suffix == "avif" else 1e-4)
    if suffix in ("bmp", "webp", "ppm", "jp2", "tga"):
        copy(name, f"b.{suffix}")
        same(np.asarray(Image.open(f"b.{suffix}")), expected)


@pytest.mark.parametrize("suffix", ["ppm", "jp2", "jxl", "avif"])
def test_deep_colour_keeps_its_depth(suffix):
    stored = samples(np.uint16, 8, 8, 3) >> 4
    data = {
        "ppm": lambda: b"P6 8 8 4095\n" + stored.astype(">u2").tobytes(),
        "jp2": lambda: imagecodecs.jpeg2k_encode(stored, reversible=True),
        "jxl": lambda: imagecodecs.jpegxl_encode(stored, lossless=True),
        "avif": lambda: imagecodecs.avif_encode(stored, level=100, bitspersample=12),
    }[suffix]()
    with open(f"a.{suffix}", "wb") as file:
        file.write(data)
    copy(f"a.{suffix}", "b.tif")
    same(tifffile.imread("b.tif"), stored)


@pytest.mark.parametrize("text", [b"P4\n3 1\n\xa0", b"P5\n2 1\n15\n\x03\x0f", b"P5\n1 1\n1000\n\x03\x00"])
def test_netpbm_keeps_its_levels(text, tmp_path):
    (tmp_path / "a.pnm").write_bytes(text)
    copy("a.pnm", "b.pnm")
    assert (tmp_path / "b.pnm").read_bytes().split() == text.split()
    close(
        io.read("a.pnm").pixels.flatten()[:1], [{b"P4": 0}.get(text[:2], 0.2 if b"15" in text else 768 / 65535)], 1e-6
    )


def test_an_animation_is_a_time_series_and_a_folder_names_what_it_skips(capsys, tmp_path):
    os.mkdir("in")
    frames = [Image.new("RGB", (8, 8), (level, 0, 0)) for level in (0, 255)]
    frames[0].save("in/a.gif", save_all=True, append_images=frames[1:])
    (tmp_path / "in/notes.txt").write_text("no image")
    assert run("denoise in -o out --volume --weight 0.2") == 0
    assert (
        tifffile.imread("out/a.tif")[:, 0, 0, 0].tolist() == [0, 255]
        and "notes.txt: skipped" in capsys.readouterr().err
    )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_pictures_are_turned_upright_once(orientation, suffix):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(RGB).save(f"a.{suffix}", exif=exif, **{"lossless": True} if suffix == "webp" else {})
    Image.fromarray(RGB).save("reference.png", exif=exif)
    upright = np.asarray(ImageOps.exif_transpose(Image.open("reference.png")))
    for target in ("b.bmp", "b.png", "b.tif"):
        copy(f"a.{suffix}", target)
        same(np.asarray(ImageOps.exif_transpose(Image.open(target))), upright)


@pytest.mark.parametrize("through", ["png", "tif", "webp", "jpg"])
def test_exif_xmp_and_iptc_pass_between_formats(through, capsys):
    exif = Image.Exif()
    exif.update({271: "Maker", 0x8769: {0x8827: 400}, 0x8825: {1: "N"}})
    iptc = b"Photoshop 3.0\x008BIM\x04\x04\0\0\0\0\0\x08\x1c\x02\x78\0\x03pie"
    Image.fromarray(RGB).save("a.jpg", exif=exif, xmp=XMP, extra=b"\xff\xed\0" + bytes([len(iptc) + 2]) + iptc)
    copy("a.jpg", f"b.{through}")
    copy(f"b.{through}", "c.jpg")
    result = Image.open("c.jpg")
    found = result.getexif()
    assert (found[271], found.get_ifd(0x8769), found.get_ifd(0x8825)) == ("Maker", {0x8827: 400}, {1: "N"})
    assert result.info["xmp"] == XMP
    if through in ("tif", "jpg"):
        assert IptcImagePlugin.getiptcinfo(result) == {(2, 120): b"pie"}
    else:
        assert "IPTC" in capsys.readouterr().err


def test_premultiplied_alpha_is_divided_out_and_lab_is_refused():
    tifffile.imwrite("a.tif", np.full((4, 4, 4), [100, 50, 0, 102], np.uint8), photometric="rgb", extrasamples=[1])
    copy("a.tif", "b.png")
    assert Image.open("b.png").getpixel((0, 0)) == (250, 125, 0, 102)
    Image.new("LAB", (16, 16), (90, 10, 10)).save("lab.tif", compression="jpeg")
    with pytest.raises(io.FileError, match="CIELAB"):
        io.read("lab.tif")


@pytest.mark.parametrize(("dtype", "top"), [(np.int64, 255), (np.int32, 4095), (np.uint16, 4095), (np.int8, 100)])
def test_wide_integers_keep_their_levels(dtype, top, capsys):
    np.save("a.npy", stored := np.linspace(0, top, 64).astype(dtype).reshape(8, 8))
    copy("a.npy", "b.png")
    assert np.asarray(Image.open("b.png")).tolist() == stored.tolist()
    copy("a.npy", "b.jpg")
    assert np.abs(np.asarray(Image.open("b.jpg")) - stored * min(1, 255 / top)).max() < 3
    assert ("full depth" in capsys.readouterr().err) == (top > 255)
    np.save("signed.npy", stored.astype(np.int16) - 50)
    assert run("denoise signed.npy -o c.png --weight 0") == 1


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".zarr"])
@pytest.mark.parametrize(
    "shape", [(2, 8, 16, 16), (3, 1, 6, 7), (1, 8, 6, 7), (6, 1, 5, 3), (2, 3, 5, 4), (1, 3, 5, 7)]
)
def test_a_tensor_is_read_as_it_was_written(shape, suffix):
    with warnings.catch_warnings(action="error", category=io.FileWarning):
        io.write(f"a{suffix}", x := torch.rand(shape))
    assert torch.equal(io.read(f"a{suffix}").pixels, x)


def test_samples_count_against_the_limit_and_large_outputs_are_bigtiff(monkeypatch):
    tifffile.imwrite("deep.tif", np.zeros((4, 4, 5000), np.uint8), photometric="minisblack", planarconfig="contig")
    with pytest.raises(io.FileError, match="80,000"):
        io.read("deep.tif", max_pixels=1000)
    monkeypatch.setattr(writing, "LARGEST_CLASSIC", 10)
    tifffile.imwrite("a.tif", stored := samples(np.uint16, 2, 5, 6), imagej=True, metadata={"axes": "ZYX"})
    copy("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.is_bigtiff and tiff.series[0].axes == "ZYX" and (tiff.asarray() == stored).all()


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes and links")
def test_replacing_keeps_the_mode_and_follows_a_link(tmp_path):
    io.write("real.npy", torch.zeros(4, 4))
    os.chmod("real.npy", 0o600)
    os.symlink("real.npy", "link.npy")
    io.write("link.npy", torch.ones(4, 4), overwrite=True)
    assert os.path.islink("link.npy") and np.load("real.npy").all() and os.stat("real.npy").st_mode & 0o777 == 0o600
    (tmp_path / "folder.zarr").mkdir()
    with pytest.raises(io.FileError, match="not replaced"):
        io.write("folder.zarr", torch.ones(4, 4), overwrite=True)


def joined(rows, between="\n", within=",", around="{}"):
    return between.join(around.format(within.join(map(str, row))) for row in rows)


def labelled(rows, corner, first=0):
    header = [*corner, *range(first, first + len(rows[0]))]
    return [header, *[[index, *row] for index, row in enumerate(rows, first)]]


SPELLINGS = {
    "python": str,
    "numpy": lambda rows: repr(np.array(rows, np.float32)),
    "numpy print": lambda rows: str(np.array(rows)),
    "torch": lambda rows: repr(torch.tensor(rows)),
    "tuples": lambda rows: str(tuple(map(tuple, rows))),
    "c": lambda rows: "k = {" + joined(rows, ",\n", ", ", "{{{}}}") + "};",
    "matlab": lambda rows: f"h = 1/16 * [{joined(rows, '; ', ' ')}];",
    "matlab lines": lambda rows: f"[{joined(rows, ';' + os.linesep, ', ')}]",
    "one line": lambda rows: joined(rows, "; ", " "),
    "csv": joined,
    "european": lambda rows: joined(rows, "\r\n", ";").replace(".", ","),
    "pandas": lambda rows: joined(labelled(rows, [""])),
    "pandas print": lambda rows: joined(labelled(rows, []), within="  "),
    "pandas tabs": lambda rows: joined(labelled(rows, [""]), within="\t"),
    "pandas header": lambda rows: joined([range(len(rows[0])), *rows]),
    "pandas index": lambda rows: joined(labelled(rows, [""])[1:]),
    "r": lambda rows: joined([['""', *[f'"V{n}"' for n in range(len(rows[0]))]], *labelled(rows, [""], 1)[1:]]),
}
VALUES = st.integers(5, 99) | st.integers(41, 799).map(lambda n: n / 8)
KERNELS = st.integers(2, 14).flatmap(
    lambda n: st.lists(st.lists(VALUES, min_size=n, max_size=n), min_size=n, max_size=n)
)


@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(KERNELS)
def test_a_kernel_means_the_same_in_every_spelling(spelling, rows):
    assert tables.table(SPELLINGS[spelling](rows)).tolist() == rows


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.text('0123.,;-e/ \t\n[](){}#"x', max_size=30))
def test_any_text_is_a_matrix_or_a_plain_error(text):
    try:
        matrix = tables.table(text)
    except ValueError as error:
        assert type(error) is ValueError and any(word in str(error) for word in ("line", "its", "holds no"))
    else:
        assert matrix.ndim in (2, 3) and 0 < matrix.numel() <= sum(map(str.isdigit, text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 1 2\n1 2 3\n2 3 4", [[0, 1, 2], [1, 2, 3], [2, 3, 4]]),
        ("1/4 1/2", [[0.25, 0.5]]),
        ("[[[1]],[[2]]]", [[[1]], [[2]]]),
    ],
)
def test_values_that_look_like_something_else(text, expected):
    assert tables.table(text).tolist() == expected


@pytest.mark.parametrize("text", ["0,1,2\n4,5,6", "[[1, 2], ..., [3, 4]]", "[[1, 2], [3, 4]", "[1, 2]\n3, 4"])
def test_a_doubtful_table_is_refused(text):
    with pytest.raises(ValueError, match="labels|brackets"):
        tables.table(text)
