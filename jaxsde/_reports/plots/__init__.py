"""Pictures of a fit, of a track, of held-out predictions, of a study and of a sensor's noise.

`sheet.py` chooses and lays out the panels of `panels.py`. Each panel draws from a `PlottedOutput`,
with curves that `curves.py` computes in NumPy. Matplotlib is slow to import, so it is loaded only
when a figure is made.
"""

from jaxsde._reports.plots.sheet import image_format, plot, save_figure

__all__ = ["image_format", "plot", "save_figure"]
