"""What the library returns: immutable pytrees that print well."""
