"""Pickles that outlast the layout of the package.

`import jorbit` loads these modules, so they import NumPy and JAX only inside functions.
"""
