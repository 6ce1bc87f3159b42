"""Limits on the size of the design matrix, checked before it is allocated."""

import numbers
from dataclasses import dataclass

from drsurvey.exceptions import DataError


@dataclass
class Limits:
    """Settings of the package. Assign to an attribute to change one.

    Attributes
    ----------
    max_design_bytes : float
        The largest design matrix, at 8 bytes for each column of each sample and survey row.
        A sparse one counts 12 bytes for each value that is not zero.
    max_columns : int
        The most columns in a design matrix.
    max_levels : int
        The most levels in one categorical term.

    Examples
    --------
    >>> import drsurvey as drs
    >>> drs.options.max_columns
    10000
    """

    max_design_bytes: float = 8e9
    max_columns: int = 10_000
    max_levels: int = 1_000

    def __setattr__(self, name: str, value: float) -> None:
        if name not in self.__dataclass_fields__:
            known = ", ".join(self.__dataclass_fields__)
            raise DataError(f"There is no option {name!r}. The options are {known}.")
        if not isinstance(value, numbers.Real) or not float(value) > 0:
            raise DataError(f"options.{name} must be a positive number, not {value!r}.")
        super().__setattr__(name, value)


options = Limits()


def check_size(n_rows: int, n_columns: int, n_sparse: int = 0) -> None:
    """Refuse a design matrix that is past the limits. `n_sparse` columns take no memory."""
    if n_columns > options.max_columns:
        raise DataError(
            f"The design matrix would have at least {n_columns:,} columns, and the limit is "
            f"{options.max_columns:,}. Use fewer interactions or levels, or raise "
            "drsurvey.options.max_columns."
        )
    size = 8 * n_rows * (n_columns - n_sparse)
    if size > options.max_design_bytes:
        raise DataError(
            f"The design matrix of {n_rows:,} rows and {n_columns:,} columns would take "
            f"{size / 1e9:.3g} GB, and the limit is {options.max_design_bytes / 1e9:.3g} GB. "
            "Use fewer terms, or raise drsurvey.options.max_design_bytes."
        )


def looks_like_identifier(n_levels: int, n_rows: int) -> bool:
    """Whether most rows have a level of their own."""
    return n_levels > max(20, n_rows / 2)


def check_level_count(name: str, n_levels: int, n_rows: int) -> None:
    """Refuse a categorical term with too many levels to be a covariate."""
    if looks_like_identifier(n_levels, n_rows):
        raise DataError(
            f"{name} has {n_levels:,} levels for {n_rows:,} sample rows, like an identifier, a "
            "date or a measurement. Leave it out, enter it as a number, or pass it as groups= "
            "if it marks the rows of one person."
        )
    if n_levels > options.max_levels:
        raise DataError(
            f"{name} has {n_levels:,} levels, and the limit is {options.max_levels:,}. "
            "Merge levels, or raise drsurvey.options.max_levels."
        )
