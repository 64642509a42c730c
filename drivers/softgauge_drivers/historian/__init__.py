"""Recorded data: historian exports, logger files and spreadsheets. Only `settings` is light to import."""
