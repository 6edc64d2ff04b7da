"""Work that ends in files: one run, a batch of them, or a study."""
