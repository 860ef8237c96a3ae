"""A module or folder per public verb."""
