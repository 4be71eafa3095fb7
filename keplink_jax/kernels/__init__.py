"""Pure JAX functions with fixed shapes. Nothing here reads a file or imports from outside.

Each folder builds on those before it: numerics, dynamics, gronchi, fits, stages.
"""

import os

import jax

jax.config.update("jax_enable_x64", True)

# Speed on a CPU only: use whole AVX-512 registers, and let one fused loop have several outputs.
# XLA reads these when the first array is made. A flag that the user has set stays as it is.
for _flag in (
    "--xla_cpu_prefer_vector_width=512",
    "--xla_backend_extra_options=xla_cpu_use_multi_output_fusion=true",
):
    if _flag.partition("=")[0] not in os.environ.get("XLA_FLAGS", ""):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_flag}".strip()
