"""Files that jaxsde writes: whole or not at all, and with a format version."""
