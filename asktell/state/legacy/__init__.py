"""Support for code that was written for earlier releases, and for the state they stored."""
