"""The FFDD Profiles module: its logic, its panel and its self-test."""
