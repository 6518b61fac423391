"""The formula language, the terms and their statistics."""
