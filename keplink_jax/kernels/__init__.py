"""Pure JAX functions with fixed shapes. Nothing here reads a file or imports from outside.

Each folder builds on those before it: numerics, lists, dynamics, gronchi, fits, stages.
"""

import os
import warnings

import jax

jax.config.update("jax_enable_x64", True)


def _jax_has_started() -> bool:
    """No public function tells, but JAX then refuses to change its number of CPU devices."""
    devices = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", devices + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", devices)
    return False


# Speed on a CPU only: use whole AVX-512 registers, and let one fused loop have several outputs.
# XLA reads these when the first array is made. A flag that the user has set stays as it is.
_FLAGS = (
    "--xla_cpu_prefer_vector_width=512",
    "--xla_backend_extra_options=xla_cpu_use_multi_output_fusion=true",
)
_given = os.environ.get("XLA_FLAGS", "")
if _missing := [flag for flag in _FLAGS if flag.partition("=")[0] not in _given]:
    os.environ["XLA_FLAGS"] = " ".join([_given, *_missing]).strip()
    if _jax_has_started() and jax.default_backend() == "cpu":
        warnings.warn(
            "JAX started before keplink_jax was imported, so its kernels will be slow on this CPU. "
            "Restart Python, and import keplink_jax before making any JAX array.",
            RuntimeWarning,
            stacklevel=2,
        )
