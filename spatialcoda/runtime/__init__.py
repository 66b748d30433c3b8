"""Support for all the other folders: errors, caching, copying, threads and progress."""
