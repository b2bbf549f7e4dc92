"""The errors that a user can cause and mend. Each message names the cause and the way out."""


class KpdaskError(Exception):
    """Base of every error that kpdask raises on purpose."""


class InputError(KpdaskError, ValueError):
    """The input cannot be read, is ambiguous, or holds nothing to fit."""


class OptionError(KpdaskError, ValueError):
    """An option is malformed, or impossible for this input."""


class OutputError(KpdaskError):
    """The output cannot be written or resumed safely."""


class ResourceError(KpdaskError):
    """Memory, disk or the cluster cannot carry the job."""


class KpdaskWarning(UserWarning):
    """The job goes on, but its result may not be what was meant."""
