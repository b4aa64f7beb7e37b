"""Axes, voxel sizes and missing values, from the command line to the libraries that own each format."""

import os
import sys

import numpy as np
import pytest
import tifffile
import torch
from helpers import close, noisy, photo, rms, run, same, samples
from scipy import ndimage

import tvtorch
from tvtorch import io

nibabel = pytest.importorskip("nibabel")
pydicom = pytest.importorskip("pydicom")
zarr = pytest.importorskip("zarr")
pytestmark = pytest.mark.usefixtures("in_scratch")
STACK = np.random.default_rng(0).random((3, 4, 2, 12, 10), np.float32)
OME = {"axes": "TZCYX", "PhysicalSizeZ": 800, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 0.2, "PhysicalSizeX": 0.2}
GEO = [(33550, "d", 3, (30.0, 30.0, 0.0), True), (34735, "H", 4, (1, 1, 0, 0), True), (34737, "s", 0, "WGS 84|", True)]


def by_volume(stack, **options):
    x = torch.tensor(stack).transpose(1, 2).flatten(0, 1)[:, None]
    return tvtorch.TV(0.1, spatial_dims=3, **options)(x)[:, 0].unflatten(0, (3, 2)).transpose(1, 2)


def write_stack(kind):
    if kind == "ome.tif":
        tifffile.imwrite("a.ome.tif", STACK, metadata=OME | {"Channel": {"Name": ["DAPI", "GFP"]}})
    elif kind == "tif":
        metadata = {"axes": "TZCYX", "spacing": 800, "zunit": "nm", "unit": "um"}
        tifffile.imwrite("a.tif", STACK, imagej=True, resolution=(5, 5), metadata=metadata)
    else:
        write_stack("ome.tif")
        assert run(f"denoise a.ome.tif -o a.{kind} --weight 0") == 0


@pytest.mark.parametrize("kind", ["ome.tif", "tif", "nii.gz", "ome.zarr"])
def test_only_depth_joins_and_the_header_gives_the_spacing(kind, capsys):
    write_stack(kind)
    assert io.read(f"a.{kind}").spacing[0] == pytest.approx(4 * io.read(f"a.{kind}").spacing[2])
    for name, option, spacing in (
        ("b", "", 1.0),
        ("c", "--spacing header", (4, 1, 1)),
        ("d", "--spacing 6,3,3", (2, 1, 1)),
    ):
        capsys.readouterr()
        assert run(f"denoise a.{kind} -o {name}.{kind} --volume --weight 0.1 {option}") == 0
        assert ("--spacing header" in capsys.readouterr().err) == (not option)
        if kind == "nii.gz":
            result = nibabel.load(f"{name}.nii.gz").get_fdata().transpose(3, 2, 4, 1, 0)
        else:
            result = (
                zarr.open(f"{name}.{kind}")["0"][:].swapaxes(1, 2)
                if "zarr" in kind
                else tifffile.imread(f"{name}.{kind}")
            )
        close(by_volume(STACK, spacing=spacing), result.copy(), 1e-5)


def test_ome_metadata_is_passed_on_whole():
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        for name in ("left", "right"):
            tiff.write(STACK, metadata=OME | {"Name": name, "Channel": {"Name": ["DAPI", "GFP µ"]}})
    assert run("denoise a.ome.tif -o b.ome.tif --weight 0 --volume") == 0
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert [(part.name, part.axes) for part in tiff.series] == [("left", "TZCYX"), ("right", "TZCYX")]
        assert 'Name="GFP µ"' in tiff.ome_metadata and 'PhysicalSizeZUnit="nm"' in tiff.ome_metadata
        same(tiff.series[1].asarray(), STACK)


def write_dataset():
    os.mkdir("set")
    pointers = "".join(
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="z{z}.ome.tif">urn:uuid:{z:036}</UUID></TiffData>'
        for z in range(3)
    )
    sizes = 'SizeX="10" SizeY="12" SizeZ="3" SizeC="1" SizeT="1"'
    image = f'<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="float" {sizes}>{pointers}</Pixels></Image>'
    for z in range(3):
        body = image if z == 1 else '<BinaryOnly MetadataFile="z1.ome.tif"/>'
        xml = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z:036}">{body}</OME>'
        tifffile.imwrite(f"set/z{z}.ome.tif", STACK[z, 0, 0], description=xml, metadata=None)


def test_a_dataset_in_several_files_stays_one():
    write_dataset()
    expected = tvtorch.TV(0.1, spatial_dims=3)(torch.tensor(STACK[:, 0, 0]))
    assert (
        run("denoise set -o out --volume --weight 0.1") == run("denoise set -o one.ome.tif --volume --weight 0.1") == 0
    )
    close(expected, tifffile.imread("out/z1.ome.tif"), 1e-6)
    close(expected, tifffile.imread("one.ome.tif"), 1e-6)
    assert [len(tifffile.TiffFile(f"out/z{z}.ome.tif").pages) for z in range(3)] == [1, 1, 1]
    os.remove("set/z2.ome.tif")
    with pytest.raises(io.FileError, match="missing"):
        io.read("set/z1.ome.tif")


def test_imagej_keeps_its_calibration_and_tables():
    table = samples(np.uint8, 3, 256)
    metadata = {"axes": "ZCYX", "spacing": 200, "zunit": "nm", "unit": "um", "c0": -5, "mode": "composite", "Info": "µ"}
    metadata |= {"LUTs": [table, table], "Labels": list("abcdefgh"), "Ranges": (0.0, 1.0, 2.0, 3.0)}
    tifffile.imwrite("a.tif", STACK[0], imagej=True, resolution=(5, 4), metadata=metadata)
    tifffile.imwrite("p.tif", indices := samples(np.uint8, 5, 6), imagej=True, colormap=table.astype(np.uint16) * 256)
    assert run("denoise a.tif -o b.tif --weight 0") == run("denoise p.tif -o q.tif --weight 0") == 0
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after, tifffile.TiffFile("q.tif") as shown:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        assert after.pages[0].resolution == (5, 4) and (shown.pages[0].colormap >> 8 == table).all()
        same(shown.asarray(), indices)


@pytest.mark.parametrize("suffix", ["npy", "tif", "zarr"])
def test_unnamed_axes_are_asked_for(suffix, capsys):
    save, load = {
        "npy": (np.save, np.load),
        "tif": (tifffile.imwrite, tifffile.imread),
        "zarr": (zarr.save, lambda name: zarr.open(name)[:]),
    }[suffix]
    save(f"a.{suffix}", STACK)
    line = f"denoise a.{suffix} -o b.{suffix} --volume --weight 0.1"
    for option in ("", "--axes ZYX", "--axes TZZYX"):
        assert run(f"{line} {option}") == 1 and "--axes" in capsys.readouterr().err
    assert run(f"{line} --axes tzcyx") == 0
    close(by_volume(STACK), load(f"b.{suffix}"), 1e-5)
    save(f"c.{suffix}", STACK[0, :, 0].transpose(1, 2, 0).repeat(2, 2).copy())
    assert run(f"denoise c.{suffix} -o d.{suffix} --axes YXZ --weight 0") == 0
    same(load(f"d.{suffix}"), load(f"c.{suffix}"))


@pytest.mark.sample(3)
@pytest.mark.parametrize(
    "command",
    ["denoise", "denoise --model tv", "denoise --weight 0.1", "denoise --sigma 0.02 --model dictionary --iterations 9"]
    + ["deblur --kernel gaussian:0.5 --iterations 30", "denoise --noise poisson", "decompose"],
)
def test_missing_pixels_are_ignored_and_come_back(command):
    clean = 100 + 50 * photo(size=96)[0, 0]
    scene = noisy(clean, 4).numpy()
    gap = (torch.rand(96, 96) < 0.02).numpy() | (np.arange(96) < 20)
    results = []
    for mark, text in ((np.nan, None), (-9999, "-9999"), (np.finfo(np.float32).min, "-3.40282e+38")):
        tags = GEO + [(42113, "s", 0, text, True)] * bool(text)
        tifffile.imwrite("a.tif", stored := np.where(gap, np.float32(mark), scene), extratags=tags)
        assert run(f"{command} a.tif -o b.tif --force") == 0
        with tifffile.TiffFile("b.tif") as tiff:
            assert all(tiff.pages[0].tags.valueof(code) == value for code, _, _, value, _ in tags)
            same(tiff.asarray()[gap], stored[gap])
            results.append(tiff.asarray()[~gap])
    same(results[0], results[1])
    same(results[0], results[2])
    tifffile.imwrite("a.tif", scene)
    assert run(f"{command} a.tif -o b.tif --force") == 0
    assert rms(results[0], clean[~gap]) < 1.15 * rms(tifffile.imread("b.tif")[~gap], clean[~gap])


def test_a_measurement_is_not_rounded_into_the_mark():
    np.save("a.npy", np.array([[5, 4, 6, 4, 6, 4, 6]], np.int16))
    assert run("denoise a.npy -o b.npy --nodata 5 --weight 1") == 0
    assert (np.load("b.npy") == 5).tolist() == [[True] + [False] * 6]


def test_a_result_that_is_not_finite_is_not_written(capsys, monkeypatch):
    np.save("a.npy", np.array([[3e38, -3e38, 0, 1]] * 5, np.float32).repeat(2, 1))
    assert run("denoise a.npy -o c.npy --weight 0.1") == 0 and np.isfinite(np.load("c.npy")).all()
    monkeypatch.setattr("tvtorch.Layer.result_image", lambda self, call, outcome: outcome.image * np.inf)
    assert run("denoise a.npy -o b.npy --weight 0.1") == 1
    assert "not finite" in capsys.readouterr().err and not os.path.exists("b.npy")


@pytest.mark.parametrize("name", ["psf.npy", "psf.tif", "psf.txt"])
def test_a_psf_of_three_planes_deconvolves_in_depth(name, tmp_path):
    psf = np.zeros((3, 3, 3), np.float32)
    psf[:, 1, 1] = [0.2, 0.5, 0.3]
    np.save("psf.npy", psf)
    tifffile.imwrite("psf.tif", psf, photometric="rgb", planarconfig="separate")
    (tmp_path / "psf.txt").write_text(str(psf.tolist()))
    clean = np.zeros((12, 8, 8), np.float32)
    clean[4:7] = 1
    np.save("a.npy", ndimage.convolve(clean, psf))
    assert run(f"deblur a.npy -o b.npy --volume --kernel {name} --weight 1e-4") == 0
    assert rms(np.load("b.npy"), clean) < 0.005


@pytest.mark.parametrize("solver", ["convex", "level-set"])
def test_a_ball_is_segmented_in_place(solver):
    ball = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 6
    volume = noisy(torch.tensor(0.2 + 0.6 * ball).float(), 0.2)
    mask = tvtorch.ChanVese(solver=solver, spatial_dims=3).solve(volume).mask > 0.5
    assert (mask.numpy() != ball).sum() < 0.06 * ball.sum()
    nibabel.save(nibabel.Nifti1Image(volume.numpy(), affine := np.diag([2.0, -2, 2, 1])), "a.nii")
    assert run("segment a.nii -o b.nii --volume") == 0
    result = nibabel.load("b.nii")
    assert ((result.get_fdata() > 0) != ball).sum() < 0.06 * ball.sum() and (result.affine == affine).all()


@pytest.mark.parametrize("kind", ["Nifti1Image", "Nifti2Image"])
@pytest.mark.parametrize("suffix", ["nii", "nii.gz"])
def test_nifti_keeps_its_header_and_scaling(kind, suffix):
    affine = np.array([[0, -1, 0, 5], [2, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1.0]])
    image = getattr(nibabel, kind)(samples(np.int16, 5, 6, 4, 2), affine)
    image.header.set_slope_inter(0.37, -12.0)
    image.header["descrip"] = b"bold"
    nibabel.save(image, f"a.{suffix}")
    assert run(f"denoise a.{suffix} -o b.{suffix} --weight 0 --volume") == 0
    before, after = nibabel.load(f"a.{suffix}"), nibabel.load(f"b.{suffix}")
    assert after.header == before.header
    same(after.get_fdata(), before.get_fdata())
    assert rms(io.read(f"a.{suffix}").pixels[:, 0], before.get_fdata().T.reshape(8, 6, 5).copy()) < 1e-3


def write_slice(name, values, height, series="1.2.3"):
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(values, "MONOCHROME2", 16)
    dataset.update(
        {"SOPClassUID": pydicom.uid.CTImageStorage, "SeriesInstanceUID": series, "PixelSpacing": [0.5, 0.25]}
    )
    dataset.update({"ImagePositionPatient": [10, 20, height], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]})
    dataset.update({"RescaleSlope": 1, "RescaleIntercept": -1024})
    dataset.save_as(name, enforce_file_format=True)


def test_a_dicom_series_is_ordered_by_position_and_placed_in_space(capsys):
    os.mkdir("ct")
    stored = samples(np.uint16, 3, 6, 8) >> 4
    for name, z in zip("bca", range(3), strict=True):
        write_slice(f"ct/{name}", stored[z], 2.5 * z)
    assert run("denoise ct -o b.nii.gz --weight 0 --volume") == 0 and "DICOM tags" in capsys.readouterr().err
    image = nibabel.load("b.nii.gz")
    same(image.get_fdata().T, stored - 1024.0)
    assert (image.affine @ [4, 2, 2, 1]).tolist() == [-11, -21, 5, 1] and io.read("ct").spacing == (2.5, 0.5, 0.25)
    write_slice("ct/other.dcm", stored[0], 0, "1.2.4")
    assert run("denoise ct -o out --weight 0") == 0 and sorted(os.listdir("out")) == ["a.nii.gz", "other.nii.gz"]
    assert run("denoise ct/a -o b.dcm") == 1


@pytest.mark.parametrize("command", ["denoise", "inpaint --mask known.npy"])
@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_attributes_and_labels_and_gets_new_levels(version, command):
    np.save("known.npy", np.ones((12, 10), np.float32))
    group = zarr.open_group("a.zarr", zarr_format=version)
    axes = [{"name": name} for name in "tzcyx"]
    attributes = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}, {"path": "1"}]}], "omero": {"id": 7}}
    group.attrs.update(attributes := attributes if version == 2 else {"ome": attributes})
    group.create_array("0", data=STACK, chunks=(2, 1, 1, 8, 8))
    group.create_array("1", data=0 * STACK[..., ::2, ::2])
    group.create_group("labels").create_array("cells", data=np.arange(5))
    assert run(f"{command} a.zarr -o b.zarr --weight {0 if command == 'denoise' else 1e-9}") == 0
    result = zarr.open("b.zarr", mode="r")
    assert dict(result.attrs) == attributes and result["0"].chunks == (2, 1, 1, 8, 8) and result["labels/cells"][4] == 4
    assert rms(result["0"][:], STACK) < 1e-6
    assert rms(result["1"][:], STACK.reshape(3, 4, 2, 6, 2, 5, 2).mean((4, 6))) < 1e-6


def test_a_store_in_a_folder_is_one_file_and_an_odd_size_is_still_halved():
    group = zarr.open_group("folder/a.zarr")
    axes = [{"name": name} for name in "yx"]
    group.attrs["ome"] = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}, {"path": "1"}]}]}
    group.create_array("0", data=STACK[0, 0, 0, :11, :9])
    group.create_array("1", data=np.zeros((5, 4), np.float32))
    assert run("denoise folder -o out --weight 0") == 0 and os.listdir("out") == ["a.zarr"]
    halved = STACK[0, 0, 0, :10, :8].reshape(5, 2, 4, 2).mean((1, 3))
    assert rms(zarr.open("out/a.zarr", mode="r")["1"][:], halved) < 1e-6


def test_a_loss_is_reported_and_a_missing_library_is_named(monkeypatch):
    write_stack("ome.tif")
    with pytest.warns(io.FileWarning, match="axis names, voxel size.*OME metadata"):
        io.write("b.npy", io.read("a.ome.tif"))
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(io.FileError, match="pip install nibabel"):
        io.write("b.nii", torch.ones(3, 3))


def test_axes_mean_what_a_formats_users_mean_and_a_clash_is_named(capsys):
    image = nibabel.Nifti1Image(STACK[:, :, 0].T, np.eye(4))
    image.header["xyzt_units"] = 0xFF
    nibabel.save(image, "a.nii")
    for name, option in (("b", ""), ("c", "--axes XYZT"), ("d", "--axes TZYX")):
        assert run(f"denoise a.nii -o {name}.nii --volume --weight 0.1 {option}") == 0
        close(by_volume(STACK)[:, :, 0], nibabel.load(f"{name}.nii").get_fdata().T.copy(), 1e-5)
    assert not capsys.readouterr().err
    tifffile.imwrite("movie.tif", STACK[:, 0, 0], imagej=True, metadata={"axes": "TYX"})
    assert run("denoise movie.tif -o e.tif --volume --weight 0.1 --axes ZYX") == 0
    assert "takes T for Z" in capsys.readouterr().err


def test_a_dose_grid_has_its_scaling_and_offsets():
    write_slice("dose.dcm", stored := samples(np.uint16, 3, 6, 8), 7.0)
    dataset = pydicom.dcmread("dose.dcm")
    del dataset.RescaleSlope, dataset.RescaleIntercept
    dataset.update({"DoseGridScaling": 0.002, "GridFrameOffsetVector": [0, 4, 8]})
    dataset.save_as("dose.dcm")
    assert run("denoise dose.dcm -o dose.nii --volume --weight 0") == 0
    image = nibabel.load("dose.nii")
    assert np.allclose(image.get_fdata().T, 0.002 * stored) and (image.affine @ [0, 0, 2, 1])[2] == 15


@pytest.mark.filterwarnings("ignore:The DICOM readers")
def test_a_siemens_mosaic_is_a_volume():
    import gzip

    from nibabel.nicom import dicomwrappers, tests

    with gzip.open(os.path.join(os.path.dirname(tests.__file__), "data", "siemens_dwi_0.dcm.gz")) as file:
        dataset = pydicom.dcmread(file)
    dataset.PixelData = (samples(np.uint16, dataset.Rows, dataset.Columns) >> 4).tobytes()
    dataset.save_as("mosaic.dcm")
    assert run("denoise mosaic.dcm -o volume.nii --volume --weight 0") == 0
    image, expected = nibabel.load("volume.nii"), dicomwrappers.wrapper_from_data(dataset)
    assert np.array_equal(image.get_fdata().swapaxes(0, 1), expected.get_data())
    assert np.allclose(np.diag([-1, -1, 1, 1]) @ image.affine[:, [1, 0, 2, 3]], expected.affine, atol=1e-3)


@pytest.mark.parametrize("paddings", [(1, 2, 3), (1, 500, None)])
def test_each_slice_may_have_its_own_padding(paddings):
    os.mkdir("ct")
    stored = np.full((3, 6, 8), 500, np.uint16) + np.array([0, 1, 0], np.uint16)[:, None, None]
    for z, padding in enumerate(paddings):
        stored[z, :2] = padding or 1
        write_slice(f"ct/{z}", stored[z], z)
        dataset = pydicom.dcmread(f"ct/{z}")
        if padding:
            dataset.add_new("PixelPaddingValue", "US", padding)
        dataset.save_as(f"ct/{z}")
    same(io.read("ct").known[:, 0].numpy(), stored != np.array([p or 0 for p in paddings])[:, None, None])
