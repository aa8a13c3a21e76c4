"""The errors that jaxmag raises on purpose."""


class InputError(ValueError):
    """A file, value or setting cannot be used. The message says which one and why."""


class NotDifferentiableError(TypeError):
    """A traced value reached a step that is planned on the host and has no derivative."""


class DeviceError(RuntimeError):
    """An accelerator gave results that the CPU does not confirm, so the run has stopped."""
