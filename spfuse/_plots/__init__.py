"""Pictures of results. Importing a module here imports matplotlib, so callers do it lazily."""
