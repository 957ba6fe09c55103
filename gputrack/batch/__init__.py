"""Many videos: as streams of one tracker, or as tasks on Ray."""
