"""Dask arrays, and Zarr stores restored block by block."""

import base64
import os
import pickle
import struct
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import torch
from helpers import close, noisy, photo, python, run, same

import tvtorch
from tvtorch import TV, operators, tiled
from tvtorch.cli.arguments import parse
from tvtorch.restore.choose import check_options
from tvtorch.restore.run.streaming import work

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
zarr = pytest.importorskip("zarr")
pytestmark = pytest.mark.usefixtures("in_scratch")
LINE = "denoise in.zarr -o out.zarr --volume --weight 0.1 --tile 32"


def scene(height=48, width=512):
    return noisy(photo(top=100, left=0, size=512)[0, 0, :height, :width], 0.1)


@pytest.fixture
def volume():
    x = noisy(photo(size=128)[0, 0, :16].expand(12, -1, -1), 0.1)
    zarr.create_array("in.zarr", data=x.numpy(), chunks=(6, 16, 16))
    return TV(0.1, spatial_dims=3)(x)


def test_nothing_is_read_before_it_is_asked_for_and_each_task_has_one_thread():
    calls = []

    def watched(block):
        calls.append(torch.get_num_threads())
        return block

    x = scene()
    lazy = tiled(TV(0.1), da.from_array(x.numpy(), (48, 64)).map_blocks(watched, meta=np.empty((0, 0), np.float32)))
    assert not calls and lazy.chunks == ((48,), (64,) * 8) and lazy.dtype == np.float32
    close(TV(0.1)(x), lazy.compute(), 1e-4)
    calls.clear()
    threads = torch.get_num_threads()
    tiled(watched, da.zeros((8, 512)), tile=128).compute(scheduler="threads")
    assert calls == [1] * 3 and torch.get_num_threads() == threads


@pytest.mark.parametrize("model", ["tv", "learned"])
def test_a_denoiser_chooses_once_for_all_chunks(model):
    x = torch.stack([scene() * torch.linspace(0.2, 1, 512), scene()])[:, None]
    denoiser = tvtorch.Denoiser(model)
    close(denoiser(x), tiled(denoiser, da.from_array(x.numpy(), (1, 1, 48, 256))).compute(), 1e-4)


def test_volumes_colours_maps_and_masks_match_the_whole():
    x = noisy(torch.ones(1, 2, 6, 8, 288), 0.1)
    layer = TV(0.1, spatial_dims=3, channels="coupled")
    close(layer(x), tiled(layer, da.from_array(x.numpy(), (1, 1, 3, 4, 32))).compute(), 1e-4)
    x, weight, mask = scene(), 0.05 + 0.05 * torch.rand(48, 512), operators.Mask(torch.rand(48, 512) > 0.2)
    expected = TV(iterations=300)(x, mask, weight=weight)
    for given in (weight, da.from_array(weight.numpy(), 40)):
        close(expected, tiled(TV(iterations=300), da.from_array(x.numpy(), 256), mask, weight=given).compute(), 1e-4)


@pytest.mark.sample(1)
# ADMM's transforms reach across a block, so deblurring agrees only as far as it has converged.
@pytest.mark.parametrize(
    ("command", "tolerance"),
    [
        ("denoise --volume", 1e-4),
        ("denoise --model tv", 1e-4),
        ("deblur --kernel box:2 --weight 0.05 --iterations 200", 1e-3),
    ],
)
def test_a_streamed_store_is_the_result_in_memory(command, tolerance, capsys):
    x = (3000 * scene(24, 288).expand(2, -1, -1) + 5000).numpy().copy()
    x[:, :5, 90:110] = -1
    zarr.create_array("in.zarr", data=x, chunks=(1, 16, 48), dimension_names=tuple("zyx"), attributes={"by": "me"})
    assert run(f"{command} in.zarr -o out.zarr --nodata -1 --tile 96") == 0 and "100%" in capsys.readouterr().err
    assert run(f"{command} in.zarr -o out.npy --nodata -1") == 0
    assert np.abs(zarr.open("out.zarr")[:] - np.load("out.npy")).max() < tolerance * np.ptp(x[x > 0])
    assert zarr.open("out.zarr").attrs["by"] == "me" and sorted(os.listdir()) == ["in.zarr", "out.npy", "out.zarr"]


@pytest.mark.parametrize("changed", [False, True])
def test_an_interrupted_run_leaves_no_output_and_resumes_only_the_same_work(volume, monkeypatch, changed):
    restore, done = work.restore, []

    def interrupted(*arguments):
        done.append(None)
        if len(done) == 3:
            raise KeyboardInterrupt
        return restore(*arguments)

    monkeypatch.setattr(work, "restore", interrupted)
    assert run(LINE.replace("0.1", "0.3") if changed else LINE) == 130 and not os.path.exists("out.zarr")
    assert run(LINE) == 0 and len(done) == 3 + (4 if changed else 2)
    close(volume, zarr.open("out.zarr")[:], 1e-4)


def test_an_existing_store_survives_a_failed_run(volume):
    zarr.save("out.zarr", np.arange(4))
    assert run(LINE) == run(f"{LINE} --force --noise poisson") == 1
    same(zarr.open("out.zarr")[:], np.arange(4))
    assert run(f"{LINE} --force") == 0 and zarr.open("out.zarr").shape == volume.shape


@pytest.mark.thorough
@pytest.mark.slow
def test_a_cluster_finishes_although_a_worker_is_killed(volume):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        cluster.get_client() as client,
    ):
        killed = []

        def kill_a_busy_worker():
            while not killed and not os.path.exists("out.zarr"):
                busy = [worker.address for worker in list(cluster.scheduler.workers.values()) if worker.processing]
                if busy and os.path.exists("out.zarr.unfinished/store/c"):
                    killed.append(next(nanny.pid for nanny in cluster.workers.values() if nanny.worker_address in busy))
                    os.kill(killed[0], 9)
                time.sleep(0.002)

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        assert run(f"{LINE} --tile 16 --scheduler {cluster.scheduler_address}") == 0 and killed
        close(volume, zarr.open("out.zarr")[:], 1e-4)
        close(volume, client.compute(tiled(TV(0.1, spatial_dims=3), da.from_zarr("in.zarr"))).result(), 1e-4)


@pytest.mark.thorough
def test_a_scheduler_in_another_process_works_from_a_shell(volume):
    options = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "s.json",
    ]
    roles = [("dask_scheduler", "--port", "0"), ("dask_worker", "--nthreads", "1", "--no-nanny")]
    processes = [
        subprocess.Popen([sys.executable, "-m", f"distributed.cli.{role}", *own, *options], stderr=subprocess.DEVNULL)
        for role, *own in roles
    ]
    try:
        with distributed.Client(scheduler_file="s.json", set_as_default=False, timeout=120) as client:
            address = client.scheduler.address
        python("-m", "tvtorch", *LINE.split(), "--scheduler", address)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    close(volume, zarr.open("out.zarr")[:], 1e-4)


def test_only_the_workers_of_a_cluster_need_the_device():
    arguments = parse(f"{LINE} --device cuda:7 --scheduler tcp://127.0.0.1:1".split())
    check_options(arguments.options)
    with pytest.raises(ValueError, match="cuda:7.: not usable here"):
        work.prepare(arguments.options, *[None] * 4)
    sealed = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(work.Pickled([1, 2])))))
    assert sealed.content is None and sealed.opened() == [1, 2]


def pyramid(values, sizes, version=3, **options):
    group = zarr.open_group("in.zarr", zarr_format=version)
    datasets = [{"path": str(level)} for level in range(1 + len(sizes))]
    group.attrs["multiscales"] = [{"axes": [{"name": "y"}, {"name": "x"}], "datasets": datasets}]
    group.create_array("0", data=values, chunks=(16, 16), **options)
    for level, size in enumerate(sizes, 1):
        group.create_array(str(level), shape=size, dtype=values.dtype, chunks=(7, 7), **options)


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("version", [2, 3])
def test_a_consolidated_read_only_store_reads_back(version):
    pyramid(x := scene(48, 48).numpy(), [(32, 32)], version)
    zarr.consolidate_metadata("in.zarr")
    for folder, _, _ in os.walk("in.zarr"):
        os.chmod(folder, 0o555)
    assert run("denoise in.zarr -o out.zarr --weight 0 --tile 8") == 0
    result = zarr.open_group("out.zarr", mode="r", use_consolidated=True)
    same(result["0"][:], x)
    assert np.allclose(result["1"][:], x.repeat(2, 0).repeat(2, 1).reshape(32, 3, 32, 3).mean((1, 3)), atol=1e-6)
    assert all(os.stat(folder).st_mode & 0o200 for folder, _, _ in os.walk("out.zarr"))


@pytest.mark.parametrize(
    ("mark", "options"),
    [
        (np.finfo(np.float32).min, {}),
        (-999.0, {"fill_value": -999.0}),
        (-999.0, {"attributes": {"_FillValue": base64.b64encode(struct.pack("<d", -999)).decode()}}),
    ],
)
def test_no_data_is_the_same_streamed_and_stays_out_of_coarser_levels(mark, options):
    x = scene(48, 48).numpy()
    x[:5, :5] = mark
    pyramid(x, [(24, 24)], **options)
    assert run("denoise in.zarr -o out.zarr --weight 0.1") == run("denoise in.zarr -o out.npy --weight 0.1") == 0
    fine, coarse = (zarr.open("out.zarr")[level][:] for level in "01")
    assert np.allclose(fine, np.load("out.npy"), atol=1e-4) and (fine[:5, :5] == mark).all() and fine[5:].min() > -1
    assert (coarse[:2, :2] == mark).all() and coarse[2, 0] == pytest.approx(fine[5, :2].mean())


def test_a_second_run_on_one_output_is_refused(volume, monkeypatch, capsys):
    restore, statuses = work.restore, []

    def with_a_rival(*arguments):
        if not statuses:
            statuses.append(None)
            statuses.append(run(f"{LINE} --weight 0.3"))
        return restore(*arguments)

    monkeypatch.setattr(work, "restore", with_a_rival)
    assert run(LINE) == 0 and statuses[1] == 1 and "another run" in capsys.readouterr().err
    close(volume, zarr.open("out.zarr")[:], 1e-4)


def test_stores_inside_each_other_are_refused_before_any_work(volume, capsys):
    before = sorted(os.listdir("in.zarr"))
    assert run("denoise in.zarr -o in.zarr/out.zarr") == 1 and "inside" in capsys.readouterr().err
    assert sorted(os.listdir("in.zarr")) == before
    zarr.open_group("all.zarr").create_array("a", data=np.ones((9, 9)))
    assert run("denoise all.zarr/a -o all.zarr --force") == 1 and zarr.open("all.zarr/a")[0, 0] == 1
