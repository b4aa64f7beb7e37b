"""`Radon` against the closed form for a disc, scikit-image, and its own matrix."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from helpers import close, rand, rms
from skimage import transform

from tvtorch import TV
from tvtorch.operators import Radon, check_adjoint
from tvtorch.operators.radon import in_torch
from tvtorch.operators.spectral import Basis

SIZE, CENTRE, RADIUS = 64, (9.0, -6.0), 15.0
FAN = {"source_distance": 120.0, "detector_distance": 60.0, "spacing": 1.3}
BEAMS = [{}, {"offset": 3.4, "spacing": 0.7}, FAN, {**FAN, "offset": -5.2}]


def disc(size=SIZE, fine=8):
    x = (torch.arange(size * fine, dtype=torch.float64) + 0.5) / fine - size / 2
    inside = torch.hypot(x - CENTRE[0], -x[:, None] - CENTRE[1]) < RADIUS
    return torch.nn.functional.avg_pool2d(inside.double()[None, None], fine)


def chords(angles, detectors, spacing=1.0, offset=0.0, source_distance=1e9, detector_distance=0.0):
    theta = np.radians(np.asarray(angles, float))[:, None]
    across, along = np.exp(1j * theta), 1j * np.exp(1j * theta)
    pixel = ((np.arange(detectors) - (detectors - 1) / 2) * spacing - offset) * across + detector_distance * along
    heading = pixel + source_distance * along
    distance = ((complex(*CENTRE) - pixel) * np.conj(heading / abs(heading))).imag
    return torch.tensor(2 * np.sqrt(np.maximum(RADIUS**2 - distance**2, 0)))[None, None]


@pytest.mark.parametrize("beam", BEAMS)
def test_a_disc_projects_to_its_chords(beam):
    angles = [0, 13.5, 45, 90, 135, 200, -71, 270]
    ct = Radon(angles, SIZE, **beam)
    exact = chords(angles, ct.detectors, **beam)
    # Pixels cannot follow the square root at a tangent. Their staircase costs scikit-image 2% of the radius too.
    assert (ct(disc()) - exact)[exact > RADIUS].abs().max() < 0.03 * RADIUS and rms(ct(disc()), exact) < 0.03 * RADIUS
    corners = ct(torch.ones(SIZE, SIZE))[:, [0, -1]]
    assert corners.max() < 4


def test_it_turns_as_scikit_image_does():
    picture, angles = disc(65), np.arange(0.0, 180, 20)
    theirs = torch.tensor(transform.radon(picture[0, 0].numpy(), angles, preserve_range=True).T)
    assert rms(Radon(angles, 65, detectors=65)(picture), theirs[None, None]) < 0.1


@pytest.mark.parametrize(
    ("angles", "beam"),
    [
        *[(np.arange(0, 360, 2.0), beam) for beam in BEAMS],
        (np.arange(181.0), {}),
        (np.arange(200) * 111.246, {}),
        (np.r_[np.arange(0, 60, 0.5), np.arange(60, 180, 1.5)], {}),
        (np.arange(100.0, 330), FAN),
        (np.arange(360.0), {"detectors": 48, "offset": 14.0}),
    ],
)
def test_fbp_finds_the_disc_from_its_chords(angles, beam):
    ct = Radon(angles, SIZE, **beam)
    found = ct.fbp(chords(angles, **{"detectors": ct.detectors} | beam))
    assert rms(found, disc()) < 0.025
    assert abs(found[..., 32:44, 35:47].mean() - 1) < 0.005


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("size", [1, 7, 70])
def test_the_kernel_and_the_torch_path_are_one_matrix_with_its_transpose(beam, size, monkeypatch):
    monkeypatch.setattr(in_torch, "MOST_VALUES", 20_000)
    ct = Radon([0, 20, 45, 90, 133, 180, 300], size, **beam)
    x = rand(2, 1, 3, size, size)
    y = torch.randn_like(ct(x))
    assert math.isclose((ct(x) * y).sum(), (x * ct.adjoint(y)).sum(), rel_tol=1e-10)
    close(torch.func.vmap(ct)(x), ct(x), 1e-10)
    close(torch.func.vmap(ct.adjoint)(y), ct.adjoint(y), 1e-10)
    close(ct(x)[1, 0, 2], ct(x[1, 0, 2]), 0)


def test_gradients_complex_data_and_copies():
    ct = Radon([10, 70, 100], 5, **FAN)
    x = torch.complex(rand(1, 1, 5, 5), rand(1, 1, 5, 5).flip(-1)).requires_grad_()
    assert torch.autograd.gradcheck(lambda v: ct.fbp(ct(v)), x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda v: ct.adjoint(ct(v) ** 2), x)
    check_adjoint(ct, x.detach())
    for twin in (pickle.loads(pickle.dumps(ct)), copy.deepcopy(ct).half()):
        close(twin(x), ct(x), 0)
    assert ct(x[:0]).shape == (0, 1, 3, ct.detectors)


@pytest.mark.parametrize("angles", [np.arange(0, 180, 6), [0, 5, 10], [30]])
@pytest.mark.parametrize("beam", [{}, FAN])
def test_its_bounds_dominate_the_normal_matrix(angles, beam):
    ct = Radon(angles, 12, **beam)
    units = torch.eye(144, dtype=torch.float64).view(144, 1, 12, 12)
    normal = ct.adjoint(ct(units)).view(144, 144)
    largest = torch.linalg.eigvalsh(normal)[-1]
    assert largest <= ct.squared_norm(units) < 1.3 * largest
    basis = Basis("reflect", units, 2)
    bound = basis.filter(units, ct.gram_bound(units, basis)).view(144, 144)
    assert torch.linalg.eigvalsh(bound - normal)[0] > 0


def test_tv_finds_the_disc_from_twelve_views():
    ct = Radon(torch.arange(0, 180, 15), SIZE)
    y = ct(disc().float())
    assert rms(TV(0.3)(y, ct), disc().float()) < 0.02 < 0.1 < rms(ct.fbp(y), disc().float())


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: Radon([0], 64, source_distance=40.0), "source_distance=40 puts the source inside"),
        (lambda: Radon([0], 64, detector_distance=40.0), "give source_distance"),
        (lambda: Radon(180, 64), "angles must be a list"),
        (lambda: Radon([0], 8, detectors=4, offset=50), "offset=50"),
        (lambda: Radon([0], 8, spacing=0), "spacing"),
        (lambda: Radon([0], 8)(torch.zeros(8, 9)), "size=8"),
        (lambda: TV()(torch.zeros(2, 9), Radon([0, 1], 8)), "pass detectors=9"),
        (lambda: TV()(torch.zeros(3, 12), Radon([0, 1], 8)), "angles needs"),
        (lambda: Radon([0, 1], 8).fbp(torch.zeros(12, 2)), "swap"),
    ],
)
def test_a_geometry_that_does_not_fit_names_the_argument(call, word):
    with pytest.raises(ValueError, match=word):
        call()


def test_radians_are_noticed():
    with pytest.warns(UserWarning, match="radians"):
        Radon(torch.linspace(0, math.pi, 30), 8)


@pytest.mark.parametrize(("size", "circle"), [(32, True), (32, False), (33, False)])
def test_a_centre_on_a_pixel_is_that_of_scikit_image(size, circle):
    rows, columns = torch.meshgrid(*[torch.arange(size) - size // 2] * 2, indexing="ij")
    x = torch.exp(-((rows - 3.0) ** 2 + (columns + 4.0) ** 2) / 8).double() * (rows**2 + columns**2 < 14**2)
    angles = torch.arange(0.0, 180, 3).numpy()
    sinogram = transform.radon(x.numpy(), angles, circle=circle)
    scan = Radon(angles, size, detectors=len(sinogram), centre="pixel")
    close(scan(x), sinogram.T, 0.1)
    close(scan.fbp(torch.tensor(sinogram.T)), transform.iradon(sinogram, angles, size, circle=circle), 0.02)


def test_radians_beyond_a_turn_are_noticed(recwarn):
    for degrees in (torch.arange(0, 360, 5), 111.246 * torch.arange(50), torch.linspace(-30, 30, 47)):
        Radon(degrees, 4)
    assert not recwarn
    for radians in (1.94161 * torch.arange(50), torch.arange(200) * 2.399963, torch.linspace(0, 4 * torch.pi, 90)):
        with pytest.warns(UserWarning, match="radians"):
            Radon(radians, 4)
