"""Estimators of field motion from point sensors."""
