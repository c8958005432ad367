"""The saved form of a `Result`, and the migration of its earlier versions."""
