"""Plain dense NumPy versions of each method, straight from the papers. None imports jaxmag."""
