"""The table of targets, and how its rows are born, stepped and retired."""
