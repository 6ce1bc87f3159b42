"""Statistical disclosure control: which values could identify a person in a saved fit."""

import re
from typing import Any

import pandas as pd

FEW_ROWS = 5  # a value that fewer rows have may identify a person
FEW_VALUES = 20  # a column with no more distinct values than this identifies no one


def identifying_keys(values: Any, keys: list[Any]) -> list[Any]:
    """The keys that are, or contain, an identifier among a column's cleaned values."""
    counts = pd.Series(values).value_counts()
    counts = counts[counts > 0]
    if len(counts) <= FEW_VALUES:
        return []
    # A patient with many visits still has a tiny share of the rows. Some diagnoses are common.
    are_visits = len(counts) > 100 and counts.max() < counts.sum() / 20
    limit = max(FEW_ROWS, counts.sum() / 100) if are_visits else FEW_ROWS
    rare, unique = set(counts.index[counts < limit]), len(counts) > counts.sum() / 2
    labels = [label.casefold() for label in rare if isinstance(label, str)]
    text = "\n".join(labels)

    def is_rare(key: Any) -> bool:
        if not isinstance(key, str):
            return key in rare and (unique or key >= 1000)
        # The code may cut a record number, or change its case, before it looks it up.
        is_part = len(key) > 3 and any(map(str.isdigit, key)) and (unique or are_visits)
        return key in rare or (is_part and 0 < text.count(key.casefold()) < FEW_ROWS)

    def contains_rare(key: str) -> bool:
        """Whether a pattern, or a list written as one text, has a record number in it."""
        plain = re.sub(r"\\[bAZ]|\\|\{[\d,]*\}", "", key).casefold()
        words = re.findall(r"\w+", plain)
        if any(is_rare(word) or (word.isdecimal() and is_rare(int(word))) for word in words):
            return True
        return len(plain) > 3 and any(len(label) > 3 and label in plain for label in labels)

    return [key for key in keys if is_rare(key) or (isinstance(key, str) and contains_rare(key))]


def is_identifier_column(values: Any) -> bool:
    """Whether a column has many labels or integers, none of them in a large share of the rows."""
    counts = pd.Series(values).value_counts()
    are_whole = counts.index.dtype.kind != "f" or (counts.index.to_numpy() % 1 == 0).all()
    return bool(are_whole and (counts > 0).sum() > 100 and counts.max() < counts.sum() / 20)
