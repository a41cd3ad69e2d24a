"""Selection, segment arithmetic and distribution functions, on numpy and scipy."""
