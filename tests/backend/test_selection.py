import ast
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from sionna_ddsp import backend
from sionna_ddsp.backend import ops


def test_importing_chooses_the_framework_and_loads_none():
    code = "import os, sys, sionna_ddsp; print(os.environ['KERAS_BACKEND'], *sys.modules)"
    environment = os.environ | {"KERAS_BACKEND": "jax"}
    name, *loaded = subprocess.check_output(
        [sys.executable, "-c", code], env=environment, text=True
    ).split()
    assert name == ops.NAME and not {"tensorflow", "torch", "keras"} & set(loaded)


@pytest.mark.skipif(ops.NAME != "tensorflow", reason="XLA is TensorFlow's")
def test_an_import_too_late_for_xlas_flags_warns_and_leaves_xla_out():
    code = """
import tensorflow as tf
tf.function(tf.sin, jit_compile=True)(1.0)
from sionna_ddsp.backend import ops
# XLA has no kernel for a Python function.
print(float(ops.compiled(lambda x: tf.numpy_function(abs, [x], x.dtype))(tf.constant(-2.0))))
"""
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, text=True, capture_output=True
    )
    assert done.stdout.split() == ["2.0"] and "Import sionna_ddsp before anything" in done.stderr


def test_keras_on_another_framework_is_refused(monkeypatch):
    monkeypatch.setitem(
        sys.modules, "keras", SimpleNamespace(config=SimpleNamespace(backend=lambda: "jax"))
    )
    with pytest.raises(ImportError, match=f"loaded on jax.*KERAS_BACKEND={ops.NAME}"):
        backend.configure()


@pytest.mark.parametrize("missing", ["sionna", ops.NAME])
def test_a_missing_package_names_the_extras(monkeypatch, missing):
    monkeypatch.setattr(backend, "find_spec", lambda name: None if name == missing else name)
    with pytest.raises(ImportError, match=r"extra \[tensorflow\]"):
        backend.configure()


def test_the_framework_is_found_if_sionna_rt_has_overwritten_sionnas_version(monkeypatch):
    monkeypatch.delattr("sionna.__version__", raising=False)
    assert backend.framework() == ops.NAME


def test_both_frameworks_offer_the_same_primitives():
    def names(file):
        tree = ast.parse(Path(backend.__file__).with_name(file).read_text())
        found = {node.name for node in tree.body if isinstance(node, ast.FunctionDef)}
        targets = [t for node in tree.body if isinstance(node, ast.Assign) for t in node.targets]
        found |= {n.id for t in targets for n in ast.walk(t) if isinstance(n, ast.Name)}
        imports = [n for node in tree.body if isinstance(node, ast.ImportFrom) for n in node.names]
        found |= {n.name for n in imports if n.asname == n.name}
        return {name for name in found if not name.startswith("_")}

    assert names("_tensorflow.py") == names("_torch.py")
