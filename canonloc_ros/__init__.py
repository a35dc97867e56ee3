"""Cooperative range-only localization by the perturbed canonical dual."""
