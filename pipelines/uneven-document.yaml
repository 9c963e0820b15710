# A page, map or plate under uneven light. The light is evened out and the paper becomes white,
# while plates, washes, faint ink and a black bed stay.
# To keep the paper's own tone, add --set flatten.paper=keep.
input:
  color: managed
steps:
  - flatten: {paper: white}
