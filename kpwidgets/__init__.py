"""Aperture masking and kernel phase in Jupyter, after Ireland 2013 (MNRAS 433, 1718)."""

import lazy_loader

from kpwidgets.core import phase_errors as theory

__version__ = "0.1.0"

# `__init__.pyi` lists the public names. Each is imported on first use, since many of them load
# astropy, matplotlib or the widget libraries.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ += ["theory"]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
