"""The user's labels for units, periods and cohorts: as text, and as codes."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

# A cohort written so means never treated, unless it could be a time of the panel.
NEVER_CODES = (0, *(10**digits - 1 for digits in range(3, 10)))
# 99 is as often 1999, so it is a code only where it cannot be read as a time.
POSSIBLE_NEVER_CODES = (99, *NEVER_CODES)
# Far beyond the panel, these are codes too, and not slips: 9999, 10000, 1e+20, and the
# dates that databases and pandas take for the end of time.
FAR_NEVER_CODE = re.compile(r"999|(\d)\1{3}|\d0+(\.0)?$|.*e\+|2[01]99|2262|\d\d00\D")


def label_text(label: object) -> str:
    """A label as a user would type it: 12 for 12.0, and a date without its midnight."""
    if isinstance(label, float | np.floating) and abs(number := float(label)) < 2**63:
        return str(int(number) if number.is_integer() else label)
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label).strip()


def spelling(label: object) -> str:
    """What is left of a label when case, padding and its type are set aside."""
    return label_text(label).lower().removesuffix(".0").removesuffix(" 00:00:00")
