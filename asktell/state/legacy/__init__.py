"""All that keeps what was written against, or stored by, earlier releases working."""
