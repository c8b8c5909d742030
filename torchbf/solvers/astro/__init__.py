"""The published methods, ASTRO-DF and ASTRO-BFDF."""
