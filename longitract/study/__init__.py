"""The steps that take files in and write results, alone or for a whole study."""
