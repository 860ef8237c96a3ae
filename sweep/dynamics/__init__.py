"""The mathematics, arrays in and arrays out. Lanes are always the last axis."""
