import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """These programs are tiny and run once, so optimising them would take longer than they do."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
