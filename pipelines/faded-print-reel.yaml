# A reel of faded print film, as a folder of frames:
#   bigenhance run faded-print-reel -i reel/ -o restored/
# If the scan shows perforations or a soundtrack, give the picture as input.region.
input:
  sequence: true
  region: auto
steps:
  - color_balance: {saturation: 0.5}
  - ace: {alpha: 3}
temporal:
  window: 13
