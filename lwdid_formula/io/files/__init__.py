"""Reading users' files: text, Excel, Stata, SPSS, SAS, R, Parquet and Feather."""

from .read import read

__all__ = ["read"]
