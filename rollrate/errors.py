"""The ways in which work can stop."""


class InputError(Exception):
    """Input that the user must mend. The message names the file, the cause and the remedy.

    >>> rollrate.read_book("no-such-folder")
    Traceback (most recent call last):
    rollrate.errors.InputError: no-such-folder does not exist. Check its name.
    """


class RunFailed(Exception):
    """A step failed for a reason other than its input."""


class TooLittleData(Exception):
    """A model cannot be fitted honestly. The pipeline skips it and shows this message as the reason.

    >>> rollrate.fit_correlation(defaults=[30, 40], loans=1000)
    Traceback (most recent call last):
    rollrate.errors.TooLittleData: 2 periods; needs 5
    """


def require(count: int, needed: int, what: str) -> None:
    """Skip the model unless there are enough of something: "3 defaults; needs 50"."""
    if count < needed:
        raise TooLittleData(f"{count:,} {what}; needs {needed:,}")
