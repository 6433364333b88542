"""What a fit or a call told the user: by the notes' codes, or by their words where those are the point."""

import warnings
from contextlib import contextmanager

import lwdid_formula as lw
from lwdid_formula.model.results import state_of


def codes(fit):
    return {note.code for note in state_of(fit).notes}


def warning_codes(fit):
    return {note.code for note in state_of(fit).notes.warnings}


def said(result, words):
    return any(words in note for note in result.notes)


@contextmanager
def warned():
    """A set that holds, after the block, the codes of the warnings that it raised."""
    found = set()
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", lw.LwdidWarning)
        yield found
    found.update(warning.message._code for warning in raised if warning.category is lw.LwdidWarning)
