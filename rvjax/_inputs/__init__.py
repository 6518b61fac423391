"""Labels, joins and calendars, for every family of models."""
