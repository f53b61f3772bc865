"""All that exists for JAX's and XLA's sake: compiling, fusion, stored programs, lanes, devices and processes."""
