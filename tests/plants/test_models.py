import numpy as np
import pytest
from pytest import approx

import pbcfmi
from pbcfmi.core.arrays import least_eigenvalue
from pbcfmi.plants.library import Boost, VscHvdc
from pbcfmi.plants.plant import Plant, defaults
from pbcfmi.plants.validation import validate


def nominal(plant):
    return defaults({**plant.parameters, **plant.inputs})


@pytest.mark.parametrize(
    ("v_C", "i_L", "u"),
    [(380, 53.411973, 0.26982663), (437, 65.942208, 0.36535337), (399, 57.457062, 0.30469817)],
)
@pytest.mark.parametrize("reference", [Boost.reference, Plant.reference], ids=["closed", "search"])
def test_boost_reference(reference, v_C, i_L, u):
    p = nominal(Boost)
    z = reference(Boost(), p, {"v_C": v_C})
    assert z == approx([i_L, v_C], rel=1e-7)
    assert Boost().matrices(p).control(z) == approx([u], rel=1e-7)


@pytest.mark.parametrize(
    ("P", "Q", "v_1", "u"),
    [
        (1200e6, 0, 772066.971, (0.404040, -0.082045)),
        (-480e6, 480e6, 776152.710, (0.431535, 0.033509)),
        (720e6, -360e6, 773244.346, (0.377982, -0.049802)),
    ],
)
def test_hvdc_reference(P, Q, v_1, u):
    plant, p = VscHvdc(), nominal(VscHvdc)
    z, model = plant.reference(p, {"P": P, "Q": Q}), plant.matrices(p)
    assert z[2] == approx(v_1, rel=1e-9)
    assert model.control(z) == approx(u, abs=1e-6)
    assert model.equilibrium(model.control(z)) == approx(z, abs=1e-5)


@pytest.mark.parametrize(
    ("symbol", "value", "message"),
    [
        ("J", np.ones((2, 2, 2)), "not skew-symmetric"),
        ("M", [1, -1], "M is not positive definite"),
        ("R", [[1, 2], [2, 1]], "positive semidefinite"),
        ("E", [1, 2, 3], r"E must be finite and of shape \(2,\)"),
    ],
)
def test_a_model_of_another_form_is_refused(symbol, value, message):
    class Wrong(Boost):
        def matrices(self, p):
            right = super().matrices(p)
            return pbcfmi.PortHamiltonian(
                **{s: getattr(right, s) for s in "MJRE"} | {symbol: value}
            )

    with pytest.raises(pbcfmi.InputError, match=message):
        validate(Wrong(), nominal(Boost))


def test_definiteness_survives_forty_decades():
    scale = np.diag([1e-10, 1e10])
    assert least_eigenvalue(scale @ [[1, 0.999], [0.999, 1]] @ scale) == approx(0.001)
    assert least_eigenvalue(scale @ [[1, 1.001], [1.001, 1]] @ scale) == approx(-0.001)
