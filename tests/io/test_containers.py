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


@pytest.mark.thorough
def test_the_command_in_a_process_of_its_own():
    fits_file(VALUES[0])
    assert "model=" in python("-m", "tvtorch", "denoise", "in.fits", "-o", "out.fits", "--impulses", "keep")
    assert values_in("out.fits").std() < VALUES[0].std() / 2


@pytest.mark.parametrize("options", ["", "--tile 8"])
@pytest.mark.parametrize(("blank", "low"), [(-32768, -32767), (0, 1)])
def test_undershoot_never_becomes_blank_and_clipping_is_reported(options, blank, low, capsys):
    raw = np.full((24, 24), low, ">i2")
    raw[8:16, 8:16], raw[2, 2] = 3000, blank
    unit = fits.PrimaryHDU(raw)
    unit.header.update(BSCALE=0.5, BZERO=10.0, BLANK=blank)
    unit.writeto("in.fits")
    assert run(f"deblur in.fits -o out.fits --kernel gaussian:1 --weight 0.002 --iterations 9 {options}") == 0
    assert np.isnan(fits.getdata("out.fits")).sum() == 1
    assert fits.getdata("out.fits")[raw == low].max() < 1000
    assert ("clipped" in capsys.readouterr().err) == (blank < 0)


def with_card(name, old, new):
    whole = Path(name).read_bytes()
    at = whole.rindex(old)
    Path(name).write_bytes(whole[:at] + new.ljust(80) + whole[at + 80 :])


@pytest.mark.parametrize("is_primary", [True, False])
def test_a_negative_size_is_refused_at_once(is_primary):
    units = [fits.PrimaryHDU(), fits.ImageHDU(VALUES[0])]
    fits.HDUList([fits.PrimaryHDU(VALUES[0])] if is_primary else units).writeto("in.fits")
    # This many bytes lead back to the start of the header.
    with_card("in.fits", b"NAXIS1  =", b"NAXIS1  =                  -36")
    with pytest.raises(io.FileError, match="NAXIS1 = -36"):
        io.read("in.fits")


def test_a_failing_checksum_is_named_and_an_unparsable_card_is_passed_on(capsys):
    fits_file(VALUES[0], OBSERVER="x")
    assert not io.read("in.fits").notes
    with_card("in.fits", b"OBSERVER=", b"OBSERVER= 1.2.3 'x")
    with fits.open("in.fits") as units, open("in.fits", "r+b") as file:
        file.seek(units[1].fileinfo()["datLoc"] + 3)
        file.write(b"\x55")
    assert run("denoise in.fits -o out.fits --weight 0.1") == 0 and "DATASUM" in capsys.readouterr().err
    assert b"1.2.3" in Path("out.fits").read_bytes() and not io.read("out.fits").notes


def test_units_of_one_name_are_chosen_by_number_or_version():
    units = [fits.ImageHDU(plane, name="SCI", ver=index + 1) for index, plane in enumerate(VALUES[:2])]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("in.fits")
    with pytest.raises(io.FileError, match="several.*1 or 2"):
        io.read("in.fits", dataset="SCI")
    for choice in ("2", "sci,2"):
        same(io.read("in.fits", dataset=choice).pixels[0, 0].numpy(), VALUES[1])


@pytest.mark.parametrize("suffix", ["fits", "mrc"])
def test_colours_come_before_the_plane(suffix):
    io.write("in.png", torch.tensor(VALUES))
    for image in (io.read("in.png"), torch.tensor(VALUES)):
        io.write(f"out.{suffix}", image, overwrite=True)
        stored = values_in(f"out.{suffix}")
        np.testing.assert_allclose(stored / (1 if stored.dtype.kind == "f" else 255), VALUES, atol=0.002)


@pytest.mark.parametrize(("stamp", "flags", "dtype"), [(1146047817, 0, "u1"), (1146047817, 1, "i1"), (0, 0, "i1")])
def test_mrc_bytes_are_unsigned_where_imod_says_so(stamp, flags, dtype):
    values = samples(dtype, 3, 20, 24)
    mrcfile.write("in.mrc", values.view("i1"))
    with open("in.mrc", "r+b") as file:
        file.seek(152)
        file.write(np.array([stamp, flags], "<i4").tobytes())
    assert run("denoise in.mrc -o out.npy --weight 0") == 0
    same(np.load("out.npy"), values)


@pytest.mark.parametrize("suffix", ["mrcs", "st", "ali"])
def test_particles_and_tilt_series_are_stacks(suffix):
    Path("in").mkdir()
    mrcfile.write(f"in/a.{suffix}", VALUES)
    assert io.read(f"in/a.{suffix}").axes == "QYX"
    assert run("denoise in -o out --weight 0") == 0 and Path(f"out/a.{suffix}").exists()
    io.write(f"new.{suffix}", torch.tensor(VALUES)[:, None])
    with mrcfile.open(f"new.{suffix}") as file:
        assert file.is_image_stack()


@pytest.mark.filterwarnings("ignore:Data array contains NaN")
@pytest.mark.parametrize("source", ["in.mrc", "in.npy"])
def test_mrc_statistics_are_those_of_the_known_values(source):
    values = VALUES + np.arange(3, dtype=np.float32)[:, None, None]
    values[0, :9] = np.nan
    mrcfile.write("in.mrc", values), np.save("in.npy", values)
    assert run(f"denoise {source} -o out.mrc --weight 0.01 --axes ZYX") == 0
    with mrcfile.open("out.mrc") as file:
        expected = [measure(file.data) for measure in (np.nanmin, np.nanmax, np.nanmean, np.nanstd)]
        np.testing.assert_allclose([file.header[key] for key in ("dmin", "dmax", "dmean", "rms")], expected, rtol=1e-5)


def test_linked_frames_are_candidates_beside_a_local_mask():
    hdf5_file()
    with h5py.File("scan.nxs", "w") as file:
        file["entry/data/frames"] = h5py.ExternalLink("in.h5", "scan/data")
        file["entry/mask"] = np.ones((20, 24), "u1")
        file["entry/same"], file["entry/loop"] = h5py.SoftLink("/entry/mask"), h5py.SoftLink("/entry")
    with pytest.raises(io.FileError, match="one of entry/data/frames, entry/mask with"):
        io.read("scan.nxs")
    same(io.read("scan.nxs", dataset="entry/data/frames").pixels[:, 0].numpy(), VALUES)
    Path("in.h5").unlink()
    for dataset, message in ((None, "several"), ("entry/data/frames", "in.h5, which is missing")):
        with pytest.raises(io.FileError, match=message):
            io.read("scan.nxs", dataset=dataset)


def test_a_user_block_is_passed_on_and_unwritten_chunks_are_missing_data():
    with h5py.File("in.mat", "w", userblock_size=512) as file:
        file.create_dataset("data", (20, 24), "f4", chunks=(10, 24), fillvalue=-1)[:10] = VALUES[0, :10]
    with open("in.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert run("denoise in.mat -o out.h5 --weight 0.5") == 0
    assert Path("out.h5").read_bytes().startswith(b"MATLAB")
    assert (values_in("out.h5")[10:] == -1).all() and 0.4 < values_in("out.h5")[:10].mean() < 0.6


def test_a_missing_filter_or_virtual_source_is_named():
    with h5py.File("packed.h5", "w") as file:
        file.create_dataset("data", (8, 8), "f4", compression=32_123, allow_unknown_filter=True)
    with pytest.raises(io.FileError, match="filter.*32123.*hdf5plugin"):
        io.read("packed.h5")
    hdf5_file()
    layout = h5py.VirtualLayout(VALUES.shape, "f4")
    layout[...] = h5py.VirtualSource("in.h5", "scan/data", VALUES.shape)
    with h5py.File("virtual.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    same(io.read("virtual.h5", axes="ZYX").pixels[:, 0].numpy(), VALUES)
    Path("in.h5").unlink()
    with pytest.raises(io.FileError, match="scan/data in in.h5, which is missing"):
        io.read("virtual.h5")


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
def test_a_lack_of_room_is_an_error_and_no_crash():
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("data", data=np.zeros((300, 300), "f4"), compression="gzip")
    script = """
import resource, torch
from tvtorch import io
picture, noise = io.read("in.h5"), torch.rand(1, 1, 300, 300)
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
for image in (noise, picture.with_pixels(noise)):
    try:
        io.write("out.h5", image)
    except io.FileError as error:
        print(error)
"""
    assert python("-c", script).count("out.h5: File too large") == 2
    assert [path.name for path in Path().iterdir()] == ["in.h5"]


@pytest.mark.parametrize("options", ["", "--tile 8"])
def test_the_summary_gives_the_range_in_stored_values(options, capsys):
    fits_file((4000 * VALUES).astype("u2"))
    assert run(f"denoise in.fits -o out.fits --weight 0.1 {options}") == 0
    assert capsys.readouterr().out.split()[-1] == "scale=4095"
