"""The identities of Lee (2025), checked against linearmodels on a fit's own data."""
