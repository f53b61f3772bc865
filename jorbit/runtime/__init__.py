"""All that exists for the sake of JAX and XLA: compiling, caching, batching and devices."""
