"""The Jupyter widgets: data and settings enter, and results, figures and plain Python leave.

Each widget has a folder with a `state.py`, which holds its settings and results and runs with no
browser, and a `view.py`, which draws that state. They call the stages below them and hold no
science of their own. Start with `state.py` and `view.py` here, the two base classes, and then read
`imager/`, the smallest widget.
"""
