"""FITS, MRC and HDF5, read back with their own libraries."""

import sys
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import torch
from astropy.io import fits
from helpers import python, run, same, samples

from tvtorch import TV, io

pytestmark = pytest.mark.usefixtures("in_scratch")
VALUES = np.random.default_rng(0).random((3, 20, 24), np.float32)


def fits_file(values=VALUES, **cards):
    image = fits.ImageHDU(values, fits.Header({"CRVAL1": 266.4, "CTYPE1": "RA---TAN"}), name="SCI")
    image.header.update(cards)
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=np.arange(3.0))])
    fits.HDUList([fits.PrimaryHDU(), image, table]).writeto("in.fits", checksum=True)
    return "fits"


def mrc_file(values=VALUES):
    with mrcfile.new("in.mrc", values) as file:
        file.voxel_size = 1.5, 2.5, 3.5
        file.header.mapc, file.header.mapr, file.header.maps = 3, 1, 2
        file.header.origin = 1, 2, 3
        file.set_extended_header(np.frombuffer(b"symmetry" * 10, "V80"))
        file.header.exttyp = b"CCP4"
    return "mrc"


def hdf5_file(values=VALUES):
    with h5py.File("in.h5", "w") as file:
        data = file.create_dataset("scan/data", data=values, chunks=(1, 8, 8), compression="gzip")
        data.attrs.update(axes="z:y:x", element_size_um=[2.0, 0.5, 0.5])
        file["scan/angles"] = np.arange(3.0)
        file.attrs["sample"] = "tooth"
    return "h5"


def values_in(path):
    if path.endswith("h5"):
        with h5py.File(path) as file:
            return file.get("scan/data", file.get("data"))[...]
    values = mrcfile.read(path) if path.endswith("mrc") else fits.getdata(path, memmap=False)
    return values.astype(values.dtype.newbyteorder("="))


every_format = pytest.mark.parametrize("make", [fits_file, mrc_file, hdf5_file])


@every_format
@pytest.mark.parametrize("dtype", ["float32", "int16", "uint16", "int8"])
def test_weight_zero_gives_the_file_back(make, dtype):
    suffix = make(samples(dtype, 3, 20, 24))
    assert run(f"denoise in.{suffix} -o out.{suffix} --weight 0") == 0
    assert Path(f"out.{suffix}").read_bytes() == Path(f"in.{suffix}").read_bytes()


@every_format
@pytest.mark.parametrize("options", ["", "--tile 8 --overlap 16"])
def test_only_the_array_changes_in_memory_and_streamed(make, options):
    suffix = make()
    assert run(f"denoise in.{suffix} -o out.{suffix} --weight 0.1 --iterations 8 {options}") == 0
    expected = TV(0.1, iterations=8)(torch.tensor(VALUES)[:, None])[:, 0]
    np.testing.assert_allclose(values_in(f"out.{suffix}"), expected, atol=1e-5)
    same(values_in(f"in.{suffix}"), VALUES)
    assert {path.name for path in Path().iterdir()} == {f"in.{suffix}", f"out.{suffix}"}
    if suffix == "fits":
        with fits.open("out.fits") as units:
            assert units[1].verify_checksum() == 1 and units[1].header["CRVAL1"] == 266.4 and len(units[2].data) == 3
    elif suffix == "mrc":
        assert mrcfile.validate("out.mrc", print_file=sys.stderr)
        with mrcfile.open("out.mrc") as file:
            assert file.header.origin.item() == (1, 2, 3) and file.header.mapc == 3 and file.header.nsymbt == 80
    else:
        with h5py.File("out.h5") as file:
            assert file.attrs["sample"] == "tooth" and file["scan/data"].compression == "gzip" and "scan/angles" in file


def test_geometry_is_read_along_the_stored_axes():
    mrc_file(), hdf5_file()
    assert [(p.axes, p.spacing, p.unit) for p in map(io.read, ("in.mrc", "in.h5"))] == [
        ("ZYX", (2.5, 1.5, 3.5), "Å"),
        ("ZYX", (2.0, 0.5, 0.5), "µm"),
    ]


@pytest.mark.parametrize("options", ["", "--tile 8"])
def test_scaled_fits_integers_keep_their_scale_and_their_blanks(options):
    raw = np.full((20, 24), 100, ">i2")
    raw[3, 4] = -1
    unit = fits.PrimaryHDU(raw)
    unit.header.update(BSCALE=0.5, BZERO=10.0, BLANK=-1)
    unit.writeto("in.fits")
    assert io.read("in.fits").pixels[0, 0, 0, 0] == 60
    assert run(f"denoise in.fits -o out.fits --weight 0.1 {options}") == 0
    same(fits.getdata("out.fits", do_not_scale_image_data=True), raw)


@pytest.mark.parametrize("suffix", ["fits", "mrc", "h5"])
def test_another_format_converts(suffix):
    np.save("in.npy", VALUES[0])
    assert run(f"denoise in.npy -o out.{suffix} --weight 0") == 0
    same(values_in(f"out.{suffix}"), VALUES[0])


def test_several_data_sets_need_a_choice(capsys):
    fits.HDUList([fits.PrimaryHDU(VALUES[0]), fits.ImageHDU(VALUES[1], name="ERR")]).writeto("in.fits")
    with h5py.File("in.h5", "w") as file:
        file["a"], file["b/c"] = VALUES[:2]
    for name, choice, listed in (("in.fits", "err", "1 (ERR)"), ("in.h5", "/b/c", "a, b/c")):
        assert run(f"denoise {name} -o out.npy --weight 0") == 1
        assert listed in (error := capsys.readouterr().err) and "--dataset" in error
        assert run(f"denoise {name} -o {name}.npy --weight 0 --dataset {choice}") == 0
        same(np.load(f"{name}.npy"), VALUES[1])


def test_an_array_that_lies_in_another_file_is_not_written_through(capsys):
    hdf5_file()
    with h5py.File("link.h5", "w") as file:
        file["data"] = h5py.ExternalLink(str(Path("in.h5").resolve()), "scan/data")
    assert run("denoise link.h5 -o out.h5 --weight 0.1 --dataset data") == 0 and "not kept" in capsys.readouterr().err
    same(values_in("in.h5"), VALUES)


@every_format
def test_a_damaged_file_or_a_missing_extra_names_the_remedy(make, monkeypatch):
    path = Path(f"in.{make()}")
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(io.FileError, match="truncated.*again"):
        io.read(path)
    path.write_bytes(whole)
    for name in ("astropy.io.fits", "mrcfile", "h5py"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(io.FileError, match="pip install"):
        io.read(path)


def test_the_command_in_a_process_of_its_own():
    fits_file(VALUES[0])
    assert "model=" in python("-m", "tvtorch", "denoise", "in.fits", "-o", "out.fits", "--impulses", "keep")
    assert values_in("out.fits").std() < VALUES[0].std() / 2
