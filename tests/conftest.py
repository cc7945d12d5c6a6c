import gc
import os

# The oracles' matrices are tiny, and BLAS threads would only fight the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["JAXSDE_CACHE_DIR"] = ""
# Optimising the machine code would take longer than the tests' small programs run.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of long-lived objects, which the collector would walk again and again.
gc.set_threshold(50_000, 20, 100)
