# faded-slide as in release 2, which measured a picture's surround too.
steps:
  - unfade
