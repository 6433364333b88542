"""From a panel to cross-sections: unit-level least squares, and who is compared with
whom.
"""
