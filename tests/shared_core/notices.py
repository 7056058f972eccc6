def codes(holder):
    """Return the codes of the warnings of a result or of curves, in order."""
    return [warning.code for warning in holder.warnings]
