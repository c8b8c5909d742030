"""`astro-bfdf-plus`, the Gaussian-process method for few variables."""
