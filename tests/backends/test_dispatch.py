"""Which backend runs, and that whatever a kernel cannot take gives the torch path's result."""

import pytest
import torch
from helpers import LAYERS, close, rand
from hypothesis import given, settings
from hypothesis import strategies as st

import tvtorch
from tvtorch import TV, Model, PerIteration, Prior, Regularizer
from tvtorch.modeling import ConvexLayer, Norm, StencilTerm
from tvtorch.operators import Blur, Differences, Gradient, Hessian, Wavelets

# Those whose kernel column in docs/models.md says "yes" or "in part".
WITH_KERNEL = [
    "TV",
    "HessianTV",
    "HybridTV",
    "TGV",
    "NonlocalTV",
    "NonconvexTV",
    "NonconvexHessianTV",
    "NonconvexHybridTV",
    "ChanVese",
    "ConstrainedTV",
    "DictionaryTV",
    "InfConvTV",
    "LowPatchRank",
    "TVHilbert",
    "SemiBlindDeblur",
    "GradientConstrainedTV",
    "MeyerTV",
    "VeseOsher",
    "WeakTexture",
    "FilterBankTV",
    "AmbrosioTortorelli",
    "PiecewiseSmooth",
    "FreeEndpointContours",
    "TVSoftmax",
]
X = rand(2, 2, 7, 19)


@pytest.mark.parametrize("name", LAYERS)
def test_exactly_the_models_that_claim_a_kernel_run_one(name):
    kind = getattr(tvtorch, name)
    assert kind(iterations=1).solve(X).backend == ("cpu" if name in WITH_KERNEL else "torch")
    assert kind(iterations=1, backend="torch").solve(X).backend == "torch"


def both_backends(build, x=X, **keywords):
    found = [build(backend=backend, iterations=9).solve(x, **keywords) for backend in ("auto", "torch")]
    close(found[0].image, found[1].image, 1e-12)
    return found[0]


@pytest.mark.sample(2)
@pytest.mark.parametrize(
    "parts",
    [
        [(Gradient(), "l2"), (Hessian(), "l1")],
        [(Differences({"xx": 1, "yy": 1}), "l1"), (None, "l1")],
        [(Differences({"x": 1, "y": -0.5, "": 0.1}, {"xy": 2}), "l2")],
    ],
)
@pytest.mark.parametrize("options", [{}, {"channels": "coupled", "solver": "chambolle-pock"}])
def test_a_stated_model_of_stencils_is_fused(parts, options):
    def build(**more):
        return Model(*[Regularizer(operator, penalty, 0.03) for operator, penalty in parts], **options, **more)

    assert both_backends(build).backend == "cpu"
    x = X.clone().requires_grad_()
    outputs = [build(backend=backend, iterations=9)(x) for backend in ("auto", "torch")]
    close(*(torch.autograd.grad(output.square().sum(), x)[0] for output in outputs))


@settings(max_examples=6)
@given(st.dictionaries(st.text("xy", max_size=4), st.sampled_from([1.0, -0.5]), min_size=1, max_size=2))
def test_any_stencil_is_fused(output):
    solution = both_backends(lambda **more: Model(Regularizer(Differences(output), "l1", 0.02), **more))
    assert solution.backend == "cpu"


class Custom(ConvexLayer):
    def __init__(self, terms, constraint=None, **options):
        super().__init__(**options)
        self.listed, self.projection = terms, constraint

    def terms(self, call):
        return [StencilTerm(self.gradient, penalty) for penalty in self.listed]

    def constraint(self, call):
        return self.projection


RADIUS = torch.full((1, 1, 1, 1, 1), 0.1, dtype=torch.float64)


def stated(*part, **options):
    return lambda **more: Model(Regularizer(*part), **options, **more)


@pytest.mark.parametrize(
    ("build", "keywords"),
    [
        (stated(Differences({"xxx": 1}), "l1", 0.02), {}),
        (stated(Wavelets("haar", 1), "l1", 0.1), {}),
        (lambda **more: Custom([Norm(RADIUS, (2,), centre=RADIUS)], **more), {}),
        (lambda **more: Custom([Norm(RADIUS[0, 0, 0, 0, 0], (2,))], **more), {}),
        (lambda **more: Custom([Norm(RADIUS, (2,)), Norm(RADIUS, (1, 2))], **more), {}),
        (lambda **more: Custom([Norm(RADIUS, (2,))], lambda u: u.clamp(0.4, 0.6), **more), {}),
        (lambda **more: TV(learn=["step"], **more), {}),
        (TV, {"detach_state": False}),
        (stated(Gradient(), "huber", 0.1), {"operator": Blur(torch.ones(2, 2) / 4, "periodic")}),
        (stated(Gradient(), "huber", 0.1), {"x": rand(2, 2, 1, 1)}),
    ],
)
def test_what_the_kernel_for_whole_runs_cannot_take_is_traced(build, keywords):
    solution = both_backends(build, **keywords)
    assert (solution.backend, solution.fallback) == ("cpu", None)


@pytest.mark.parametrize(
    ("build", "keywords", "reason"),
    [
        (
            lambda **more: Model(Regularizer(Gradient(boundary="periodic")), Regularizer(Hessian()), **more),
            {},
            "periodic",
        ),
        (lambda **more: Model(Prior(lambda x, s: x / (1 + s)), **more), {}, "denoiser"),
        (lambda **more: Custom([Norm(RADIUS, (2, 4))], **more), {}, "mixes"),
        (lambda **more: TV(channels="coupled", **more), {"x": rand(1, 9, 4, 4)}, "channels"),
        (TV, {"callback": lambda *_: None}, "callback"),
        (TV, {"weight": PerIteration([0.1] * 9)}, "step to step"),
    ],
)
def test_what_a_kernel_cannot_take_falls_back_with_the_reason(build, keywords, reason):
    solution = both_backends(build, **keywords)
    assert solution.backend == "torch" and reason in solution.fallback
