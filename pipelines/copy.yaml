# Converts an image, a reel or a video to another format, with no steps.
steps: []
