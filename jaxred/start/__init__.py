"""Clusters and starting models."""
