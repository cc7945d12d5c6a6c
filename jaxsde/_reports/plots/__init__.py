"""Pictures of a fit.

`sheet` lays out the `panels`, which draw `curves` worked out in NumPy. Matplotlib is slow to
import, so only a call loads it.
"""

from jaxsde._reports.plots.sheet import image_format, plot, save_figure

__all__ = ["image_format", "plot", "save_figure"]
