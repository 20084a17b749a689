# Stands for core_baseline, core_avx2 and core_avx512, the builds of core.pyx.
from fastmsm._kernels import interface

lanes: int
Kernel: type[interface.Kernel]

def bare_exps(x: interface.Floats) -> float: ...
