"""What the package raises and warns with."""


class UnifilterError(Exception):
    """The base of the package's errors."""


class InputError(UnifilterError, ValueError):
    """An experiment, table or argument is wrong. The message names the place and the fix."""


class DivergenceError(UnifilterError, ArithmeticError):
    """The filter's numbers stopped being finite. The message names the cycle and the likely cause."""


class DeviceError(UnifilterError, RuntimeError):
    """The compute device is missing, lost or out of memory."""


class WriteError(UnifilterError, OSError):
    """Results could not be written."""


class FilterWarning(UserWarning):
    """Something to know about the experiment or a cycle, such as an outlier."""
