"""From YAML to a validated model, and the provenance record."""
