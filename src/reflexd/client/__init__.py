"""The wire format and the subscriber."""
