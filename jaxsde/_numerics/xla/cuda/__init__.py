"""Run a loop over tiny arrays as one kernel of an NVIDIA GPU, with a thread for each lane.

`kernels.py` finds the loops, and `source.py` makes CUDA C++ of each, with the statements of
`writer.py`. `nvrtc.py` compiles that, and `launch.py` hands it to XLA.
"""
