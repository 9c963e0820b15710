"""Files on a disk or in an object store: reading, writing, locking and checking them."""
