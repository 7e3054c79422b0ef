"""The environment variables that have an effect. The reference lists these."""

VARIABLES = {
    "OMP_NUM_THREADS": "The CPU threads to use, in place of every core.",
    "CUDA_VISIBLE_DEVICES": "The GPUs to use. A Dask worker with a list of its own takes the "
    "first of it.",
    "NUMBA_CACHE_DIR": "Compiled code is kept in `pico-recon` inside it. Otherwise it goes to the "
    "package's `__pycache__`, or else to the user's cache. It can be deleted at any time.",
    "XDG_CACHE_HOME": "The user's cache, in place of `~/.cache`.",
    "NUMBA_DISABLE_JIT": "With 1, nothing is compiled, and torch does all the work, more slowly.",
    "PICO_RECON_SEQUENCES": "The folder of `.seq` files, for the gadget under `<execute>`.",
    "GADGETRON_HOME": "Where `install-chains` looks for Gadgetron first.",
    "CONDA_PREFIX": "Where `install-chains` looks for Gadgetron too.",
}
