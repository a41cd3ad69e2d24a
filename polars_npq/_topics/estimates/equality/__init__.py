"""The test that statistics are equal in several samples."""
