"""Builds the optional C kernel. TDDNC_EXTENSION is `require`, `skip`, or unset to try and else go without."""

import os
import sys
import sysconfig
from glob import glob

from setuptools import Extension, setup

choice = os.environ.get("TDDNC_EXTENSION", "")
if choice not in ("require", "skip", ""):
    sys.exit(f"TDDNC_EXTENSION must be require, skip or unset, not {choice!r}")

has_stable_abi = sys.implementation.name == "cpython" and not sysconfig.get_config_var("Py_GIL_DISABLED")
if choice == "require" and not has_stable_abi:
    sys.exit("the C kernel needs CPython's stable ABI, which this Python lacks; unset TDDNC_EXTENSION")

if choice == "skip" or not has_stable_abi:
    setup()
else:
    kernel = Extension(
        "tddnc.coding._native",
        sources=["tddnc/coding/c/gf256.c", "tddnc/coding/c/module.c"],
        depends=sorted(glob("tddnc/coding/c/*.h")),
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        # At -O2, which some Pythons are built with, GCC leaves a tile's sums in memory.
        extra_compile_args=[] if sys.platform == "win32" else ["-O3"],
        py_limited_api=True,
        optional=choice != "require",
    )
    setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
