"""How formulas are bound to the columns and dtypes of a frame."""
