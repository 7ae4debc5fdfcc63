"""Prints shell commands that make NumPy and OpenBLAS compute as they would on an older processor."""

import platform

import numpy as np

OLD_KERNELS = {"x86_64": "Nehalem", "aarch64": "ARMV8"}

if __name__ == "__main__":
    optional = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    print(f"export NPY_DISABLE_CPU_FEATURES='{' '.join(optional)}'")
    if kernel := OLD_KERNELS.get(platform.machine()):
        print(f"export OPENBLAS_CORETYPE={kernel}")
