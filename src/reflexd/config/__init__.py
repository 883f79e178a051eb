"""The rig file: schema, loader and templates."""
