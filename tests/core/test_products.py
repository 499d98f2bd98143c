import io
import runpy
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from brcl._core import products
from brcl._core.seeding import seeded

AMD = {"cpu_name": "AMD EPYC", "avx512_f": True}
pytestmark = [
    pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN"),
    pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning"),
]


@pytest.fixture
def calls(monkeypatch):
    """As on an AMD processor, with every size going to oneDNN. It lists what went there."""
    onednn, calls = products._onednn, []
    monkeypatch.setattr(products, "_MKL_IS_SLOW", True)
    monkeypatch.setattr(products, "_FEWEST_ROWS", 2)
    monkeypatch.setattr(products, "_FEWEST_PRODUCTS", 1)
    monkeypatch.setattr(products, "_onednn", lambda *args: calls.append(args) or onednn(*args))
    return calls


@pytest.mark.parametrize("shapes", [((7, 3, 20), (12, 20), (12,)), ((5, 1), (4, 1))], ids=str)
def test_values_and_all_derivatives_are_those_of_a_linear_layer(calls, shapes):
    with seeded("products"):
        inputs = [torch.randn(shape, requires_grad=True) for shape in shapes]

    def results(linear):
        y = linear(*inputs).mul_(2)
        first = torch.autograd.grad(y.sin().sum(), inputs, create_graph=True)
        second = torch.autograd.grad(sum(g.square().mean() for g in first), inputs)
        with torch.autograd.forward_ad.dual_level():
            dual = torch.autograd.forward_ad.make_dual(inputs[0], inputs[0].cos())
            forward = torch.autograd.forward_ad.unpack_dual(linear(dual, *inputs[1:])).tangent
        return y, first, second, forward

    assert_close(results(products.linear), results(nn.functional.linear), rtol=1e-4, atol=1e-4)
    assert calls


def test_onednn_gets_no_weights_with_gaps(calls, monkeypatch):
    def product(x, weight, *_):
        assert weight.is_contiguous() or weight.T.is_contiguous()
        return x @ weight.T

    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", product)
    x, weight = (torch.ones(shape, requires_grad=True)[:, :3] for shape in ((5, 6), (4, 6)))
    products.linear(x, weight).sum().backward()
    assert len(calls) == 3


def test_tracing_and_vmap_get_the_product_of_torch(calls):
    layer, x = products.Linear(6, 4), torch.ones(3, 5, 6)
    torch.jit.save(torch.jit.trace(layer, x, check_trace=False), io.BytesIO())
    assert_close(torch.func.vmap(layer)(x), nn.Linear.forward(layer, x))
    assert not calls


def test_a_torch_without_the_private_operator_gets_its_own_products(monkeypatch):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: AMD, raising=False)
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: True)
    assert runpy.run_path(products.__file__)["_MKL_IS_SLOW"]
    monkeypatch.setattr(torch.ops, "mkldnn", SimpleNamespace())
    x, weight = torch.randn(2, 128, 128)
    assert torch.equal(runpy.run_path(products.__file__)["linear"](x, weight), x @ weight.T)
