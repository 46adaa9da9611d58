"""The baseline."""

from vhbb_decorr import Method


class Plain(Method):
    """No decorrelation: the classifier is free to sculpt the background."""
