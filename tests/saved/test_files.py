"""`restore` runs nothing from a file, and says what is wrong with one."""

import functools
import importlib
import os
import pickle
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from orbax.checkpoint import v1

import jaxcg


def tree(seed):
    weights = nnx.state(nnx.Linear(2, 2, rngs=nnx.Rngs(seed)))
    chain = optax.chain(optax.scale_by_adam(), jaxcg.scale_by_cg())
    return {"weights": weights, "state": chain.init(weights), "key": jax.random.key(seed)}


class Calls:
    def __init__(self, *call):
        self.call = call

    def __reduce__(self):
        return self.call[0], self.call[1:]


def test_a_pickle_can_call_nothing(tmp_path, monkeypatch):
    mark, file = tmp_path / "ran", tmp_path / "state.npz"
    (tmp_path / "marking.py").write_text(f"open({str(mark)!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    calls = [
        (os.mkdir, str(mark)),
        (importlib.import_module, "marking"),
        (np.save, str(mark), 0),
        (functools.partial, dict),
        (getattr, jaxcg.State, "_make"),
        (jaxcg.restore, str(mark), 0),
        (jaxcg.Solver, dict),
    ]
    names = "marking\nname", "jaxcg._saved.files\nos", "jaxcg._saved.files\nos.mkdir"
    pickles = [pickle.dumps([1, Calls(*call)], protocol) for call in calls for protocol in (0, 5)]
    like = [functools.partial(os.mkdir), os.mkdir]
    for data in [*pickles, *(f"c{name}\n.".encode() for name in names)]:
        file.write_bytes(data)
        for saved in (data, file):
            with pytest.raises(ValueError, match=r"no part of a state.*`pickle.load`"):
                jaxcg.restore(saved, like)
    np.savez(file, np.array([Calls(*calls[0])]))
    with pytest.raises(ValueError, match="Object arrays cannot be loaded"):
        jaxcg.restore(file, like)
    assert not list(tmp_path.glob("ran*")) and "marking" not in sys.modules


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_a_pickle_may_hold_the_types_in_like(protocol):
    saved = tree(1) | {"others": (jnp.ones(2, jnp.bfloat16), np.ones(3), np.float32(2), 1j, 5)}
    like = tree(0) | {"others": jax.tree.map(lambda leaf: 0 * leaf, saved["others"])}
    chex.assert_trees_all_equal(jaxcg.restore(pickle.dumps(saved, protocol), like), saved)


def test_a_damaged_file_is_called_so(tmp_path):
    state, file = jaxcg.scale_by_cg().init(jnp.ones(50)), tmp_path / "state.npz"
    np.savez(file, *jax.tree.leaves(state))
    archive, pickled = file.read_bytes(), pickle.dumps(state)
    flipped = archive[:300] + b"\xff" + archive[301:]
    for data in (b"", b"\x93NUMPY", archive[:500], archive[:-9], flipped, pickled[:200]):
        file.write_bytes(data)
        with pytest.raises(ValueError, match="`saved` is damaged"):
            jaxcg.restore(file, state)


def test_the_layouts_of_orbax(tmp_path):
    saved, like = tree(1), tree(0)
    v1.save(tmp_path / "v1", saved)
    parts = ocp.args.Composite(
        train=ocp.args.StandardSave(saved), notes=ocp.args.JsonSave({"a": 1})
    )
    with ocp.CheckpointManager(tmp_path / "composite") as manager:
        manager.save(3, args=parts)
    with ocp.CheckpointManager(tmp_path / "steps") as manager:
        for step, held in [(9, like), (10, saved)]:
            manager.save(step, args=ocp.args.StandardSave(held))
    for folder in ("v1", "composite", "composite/3", "composite/3/train", "steps/10"):
        chex.assert_trees_all_equal(jaxcg.restore(tmp_path / folder, like), saved)
    with pytest.raises(ValueError, match=r"holds 2 checkpoints.*steps/9.*steps/10"):
        jaxcg.restore(tmp_path / "steps", like)
    with pytest.raises(ValueError, match="no finished Orbax checkpoint"):
        jaxcg.restore(tmp_path / "composite/3/notes", like)
    (tmp_path / "steps/9/default/_METADATA").write_text("{")
    with pytest.raises(ValueError, match="`saved` is damaged"):
        jaxcg.restore(tmp_path / "steps/9", like)
