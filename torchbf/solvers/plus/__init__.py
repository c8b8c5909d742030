"""The default method, `astro-bfdf-plus`."""
