"""A small made-up clinic, for `fhir-audit demo`."""
