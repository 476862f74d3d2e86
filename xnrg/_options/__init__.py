"""Every option of the entry points, declared once with its type, default, check and help."""
