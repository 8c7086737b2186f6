"""Which classes a file can name, and the format that each needs."""

import json

import equinox as eqx
import numpy as np
import pytest

import nfjax as nf
from nfjax.coupling import broad_kernels, kernels, synapses
from nfjax.parameters.parts import Part, Scalar, as_parameter
from nfjax.storage.archive import FORMAT
from nfjax.storage.classes import ADDED_IN_FORMAT, built_in_classes
from nfjax.storage.models import encode_model


def theta(kernel=None, synapse=None):
    return nf.ThetaField(-0.7, 0.01, 1.0, kernel or nf.CosineKernel(-5.0), synapse=synapse)


def add_to_nfjax(monkeypatch, module, cls):
    """As if a contributor had written `cls` in that module."""
    cls.__module__ = module.__name__
    monkeypatch.setattr(module, cls.__name__, cls, raising=False)


def test_every_exported_part_is_known_to_the_file_format():
    exported = [getattr(nf, name) for name in nf.__all__ if name != "AbstractField"]
    parts = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, Part)}
    assert {nf.GaussianKernel, nf.Delay, nf.QIFField} <= parts
    assert parts <= set(built_in_classes().values())


def test_the_names_in_released_formats_still_resolve():
    assert [len(ADDED_IN_FORMAT[number]) for number in (1, 2)] == [20, 7]
    assert ADDED_IN_FORMAT[1] | ADDED_IN_FORMAT[2] <= built_in_classes().keys()


@pytest.mark.parametrize(
    "name", ["Part", "AbstractSynapse", "Instantaneous", "InFrame", "_Turned", "Sites", "Mine"]
)
def test_a_file_can_name_no_other_class(tmp_path, name):
    class Mine(nf.CosineKernel):
        pass

    nf.save(tmp_path / "model.npz", theta())
    with np.load(tmp_path / "model.npz") as file:
        arrays = dict(file)
    arrays["model"] = str(arrays["model"]).replace("CosineKernel", name)
    np.savez(tmp_path / "edited.npz", **arrays)
    assert name not in built_in_classes()
    with pytest.raises(ValueError, match="damaged"):
        nf.load(tmp_path / "edited.npz")


def test_a_users_class_is_their_own_even_with_our_name(tmp_path):
    class CosineKernel(nf.CosineKernel):
        __module__ = kernels.__name__

    path = tmp_path / "model.npz"
    nf.save(path, theta(CosineKernel(-5.0)))
    with pytest.raises(ValueError, match="not part of nfjax"):
        nf.load(path)
    assert type(nf.load(path, like=theta(CosineKernel(1.0))).kernel) is CosineKernel


def test_a_new_synapse_is_saved_in_the_current_format(tmp_path, monkeypatch):
    class NewSynapse(synapses.AbstractSynapse):
        tau: Scalar = eqx.field(converter=as_parameter)

        @property
        def stages(self):
            return (self.tau,)

    add_to_nfjax(monkeypatch, synapses, NewSynapse)
    model = theta(synapse=NewSynapse(0.5))
    nf.save(tmp_path / "model.npz", model)
    assert eqx.tree_equal(nf.load(tmp_path / "model.npz"), model)
    # A file of a model has format 3 in any case, so ask what the model itself needs.
    arrays = encode_model(model)
    assert arrays["nfjax_format"] == FORMAT
    assert json.loads(arrays["model"])["fields"]["synapse"]["class"] == "NewSynapse"


def test_a_new_kernel_is_loaded_with_its_solution_and_without_like(tmp_path, monkeypatch):
    class NewKernel(broad_kernels.AbstractWrappedKernel):
        width: Scalar
        order: int = eqx.field(static=True)

        def transform(self, domain, k):
            return 1 / (1 + (self.width * k[:, 0]) ** self.order), None

    add_to_nfjax(monkeypatch, broad_kernels, NewKernel)
    model = nf.ThetaField(-0.7, 0.1, 0.1, NewKernel(0.5, 4) - 0.5 * nf.UniformKernel())
    state = nf.find_steady_state(model, 0, points=8)
    nf.save(tmp_path / "state.npz", state)
    loaded = nf.load(tmp_path / "state.npz")
    assert eqx.tree_equal(loaded.model, model)
    assert np.array_equal(loaded.coefficients, state.coefficients)
    with np.load(tmp_path / "state.npz") as file:
        assert file["nfjax_format"] == FORMAT


def test_two_built_in_classes_cannot_share_a_name(monkeypatch):
    class Delay(nf.UniformKernel):
        pass

    add_to_nfjax(monkeypatch, kernels, Delay)
    with pytest.raises(RuntimeError, match="both define Delay"):
        built_in_classes()
