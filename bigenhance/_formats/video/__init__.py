"""Video files as reels, through PyAV."""
