"""Fused CPU twins. Each has the module name, name and arguments of its torch definition."""
