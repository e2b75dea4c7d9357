import os
import signal

import jax
import pytest
from hypothesis import HealthCheck, settings

# Compiling is most of the tests' time, and these cut it to a third. Later releases lack the first.
if jax.__version_info__ < (0, 11):
    quick = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    os.environ["XLA_FLAGS"] = f"{quick} {os.environ.get('XLA_FLAGS', '')}"

# A shell's background job ignores Ctrl-C, and so would the solves that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture
def float64():
    """Run a test with 64-bit floats; the default is float32, as it is for users."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def any_devices(monkeypatch):
    """Let ``devices`` be any count: on a CPU, islands all compute on the first device anyway."""
    monkeypatch.setattr("jaxminlp._driver.devices._devices_of", lambda k: jax.devices()[:1] * k)


@pytest.fixture
def without_cache():
    """For kernels that a test defines: the cache on disk would not see that they had changed."""
    jax.config.update("jax_enable_compilation_cache", False)
    yield
    jax.config.update("jax_enable_compilation_cache", True)


@pytest.fixture
def accelerator(monkeypatch):
    """Make an accelerator's kernels, whatever the device."""
    monkeypatch.setenv("JAXMINLP_KERNELS", "accelerator")
