"""The counts of categories, which `Variable.value_counts` gives."""
