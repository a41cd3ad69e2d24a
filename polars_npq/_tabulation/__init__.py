"""Results laid out for print, as frames of text."""
