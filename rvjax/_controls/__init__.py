"""Control variates from draws and scores. Nothing here knows of models."""
