"""Videos, annotation files, result files and saved trackers."""
