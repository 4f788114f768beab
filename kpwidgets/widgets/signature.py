"""Show a widget's settings in its signature, where Shift-Tab and `help` look for them."""

import inspect
from collections.abc import Callable

import traitlets


class _Automatic:
    """Shown as the default of a setting whose first value the widget chooses from its data."""

    def __repr__(self) -> str:
        return "<automatic>"


AUTOMATIC = _Automatic()


class SettingsSignature:
    """The ``__signature__`` of a widget: its own arguments, and then each setting by keyword.

    Parameters
    ----------
    init : callable
        The widget's ``__init__``, which ends in ``**settings``.
    """

    def __init__(self, init: Callable[..., None]) -> None:
        self._init = init

    def __get__(self, _: object, widget: type[traitlets.HasTraits]) -> inspect.Signature | None:
        if widget.__init__ is not self._init:
            return None  # A subclass has its own __init__, which Python then shows as usual.

        _self, *own, _settings = inspect.signature(self._init).parameters.values()
        # Written out in full, the types would fill the tooltip. The docstring gives them briefly.
        parameters = [parameter.replace(annotation=parameter.empty) for parameter in own]
        own_names = {parameter.name for parameter in parameters}
        for name, trait in _settings_as_declared(widget).items():
            if name not in own_names:
                keyword_only = inspect.Parameter.KEYWORD_ONLY
                parameters.append(inspect.Parameter(name, keyword_only, default=_default(trait)))
        return inspect.Signature(parameters)


def _settings_as_declared(widget: type[traitlets.HasTraits]) -> dict[str, traitlets.TraitType]:
    """Return the settings in the order of the source. Traitlets lists them alphabetically."""
    settings = widget.class_traits(setting=True)
    declared_names = [name for base in reversed(widget.__mro__) for name in vars(base)]
    return {name: settings[name] for name in declared_names if name in settings}


def _default(trait: traitlets.TraitType) -> object:
    """Return the default to show for a setting."""
    if trait.metadata.get("automatic"):
        return AUTOMATIC
    default = trait.default()
    return None if default is traitlets.Undefined else default
