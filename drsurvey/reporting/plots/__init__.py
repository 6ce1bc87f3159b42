"""Figures. This package imports matplotlib, so it is imported only when one is drawn."""
