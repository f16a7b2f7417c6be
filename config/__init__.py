"""The settings model, its TOML form and the recipes."""
