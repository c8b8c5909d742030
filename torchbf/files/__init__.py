"""Reading users' tables and numerals, and writing versioned JSON safely."""
