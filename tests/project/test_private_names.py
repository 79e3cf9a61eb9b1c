"""The private names of other libraries that we use. If a test here fails, that name has moved.

docs/architecture.md says why each is needed.
"""

import numpy as np
import pymc as pm
from formulaic.materializers import FactorValues
from numba.core.codegen import JITCodeLibrary
from pytensor.graph import replace


def test_pymc_keeps_a_models_labels_where_we_replace_them():
    model = pm.Model(coords={"group": [1, 2]})
    model._coords["group"] = ("a", "b")
    model._dim_lengths = {"group": 3}
    assert model.coords["group"] == ("a", "b")
    assert model.dim_lengths["group"] == 3


def test_pytensor_lets_an_op_register_its_batched_form():
    assert callable(replace._vectorize_node.register)


def test_numba_has_the_steps_of_compilation_that_we_shorten():
    assert callable(JITCodeLibrary._optimize_final_module)
    assert callable(JITCodeLibrary._finalize_final_module)


def test_formulaic_notes_a_factors_kind_on_its_values():
    values = FactorValues(np.arange(3), kind="categorical")
    assert values.__formulaic_metadata__.kind.value == "categorical"
