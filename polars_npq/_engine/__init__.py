"""The only code that moves data between polars, Arrow and numpy."""
