"""The public jobs, a file each. `keplink_jax/__init__.py` lists what users may import."""
