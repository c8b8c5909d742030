"""The parts of `astro-bfdf-plus`."""
