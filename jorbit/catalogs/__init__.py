"""Jobs on whole catalogues: chunks, streaming, resuming and field search."""
