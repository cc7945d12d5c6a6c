"""Run a loop over tiny arrays as one kernel of an NVIDIA GPU, with a thread for each lane.

`kernels.py` finds the loops, `source.py` writes each as CUDA C++, `nvrtc.py` compiles that, and
`launch.py` hands it to XLA.
"""
