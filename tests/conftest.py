import gc
import os

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "agg")
if jax.__version_info__ < (0, 11):
    # Most of the suite's time is compilation, which the older code generator halves.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_check_tracer_leaks", True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each method compiles anew, so by default only the formulas are tested on the minor ones."""
    from tests.common import EVERY, FOUR

    for item in items:
        if not hasattr(item, "callspec") or item.path.stem in ("test_formulas", "test_resume"):
            continue
        main = {"dai-liao", "newton-spectral", "lbfgs", "bfgs"}
        if item.path.stem == "test_hard_objectives":
            main |= set(FOUR)
        given = (item.callspec.params.get(key) for key in ("method", "name"))
        if any(isinstance(name, str) and name in EVERY.keys() - main for name in given):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def lenient():
    """JAX's default promotion, for code of other libraries and for examples."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_executables():
    """A process can map only so many compiled kernels."""
    yield
    jax.clear_caches()
    gc.unfreeze()
    gc.collect()


@pytest.fixture(autouse=True)
def _quick_leak_checks():
    """The leak check runs the garbage collector often; spare it what earlier tests made."""
    gc.freeze()
