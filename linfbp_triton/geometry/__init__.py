"""Scan geometries. Import them from `linfbp_triton`."""
