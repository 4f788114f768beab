"""matplotlib views of the results. Each function takes `ax` and changes no global setting.

A result enters and axes leave. Start with `usual.py`, which says what each result's `plot` draws,
and `common.py`, which holds the colours and the sky axes.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
