"""The default method behind other libraries' own calls."""
