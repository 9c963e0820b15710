names: [BatchError, BigenhanceError, InputError, __version__, ace, color_balance, deflicker, enhance, equalize, hue_contrast, lut, msrcr, retinex, run, screened_poisson, transfer, unfade]
functions:
  ace:
    image: {as: [0, keyword], required: true}
    alpha: {as: [keyword], default: 5.0}
    weight: {as: [keyword], default: inverse_distance}
    sigma: {as: [keyword], default: null}
    method: {as: [keyword], default: grid}
    levels: {as: [keyword], default: null}
    cells: {as: [keyword], default: null}
    degree: {as: [keyword], default: 9}
    normalize: {as: [keyword], default: stretch}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  color_balance:
    image: {as: [0, keyword], required: true}
    saturation: {as: [keyword], default: 0.1}
    mode: {as: [keyword], default: channels}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  deflicker:
    image: {as: [0, keyword], required: true}
    window: {as: [keyword], default: 25}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  enhance:
    data: {as: [0, keyword], required: true}
    pipeline: {as: [1, keyword], required: true}
    set: {as: [keyword], default: []}
  equalize:
    image: {as: [0, keyword], required: true}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  hue_contrast:
    image: {as: [0, keyword], required: true}
    contrast: {as: [keyword], default: 2.0}
    scale: {as: [keyword], default: 5%}
    fidelity: {as: [keyword], default: 0.1}
    hue_coupling: {as: [keyword], default: 10.0}
    offset_penalty: {as: [keyword], default: 1.0}
    denoise: {as: [keyword], default: null}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  lut:
    image: {as: [0, keyword], required: true}
    file: {as: [keyword], required: true}
    sha256: {as: [keyword], default: null}
    id: {as: [keyword], default: null}
    interpolation: {as: [keyword], default: tetrahedral}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  msrcr:
    image: {as: [0, keyword], required: true}
    small: {as: [keyword], default: 15.0}
    medium: {as: [keyword], default: 80.0}
    large: {as: [keyword], default: 250.0}
    saturation: {as: [keyword], default: 1.0}
    mode: {as: [keyword], default: channels}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  retinex:
    image: {as: [0, keyword], required: true}
    model: {as: [keyword], default: land}
    lower: {as: [keyword], default: 3.0}
    upper: {as: [keyword], default: 20.0}
    channel_std: {as: [keyword], default: 40.0}
    log: {as: [keyword], default: false}
    normalize: {as: [keyword], default: stretch}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  run:
    pipeline: {as: [0, keyword], required: true}
    input: {as: [1, keyword], default: null}
    output: {as: [2, keyword], default: null}
    config: {as: [keyword], default: null}
    client: {as: [keyword], default: null}
    set: {as: [keyword], default: []}
    overwrite: {as: [keyword], default: false}
    progress: {as: [keyword], default: false}
  screened_poisson:
    image: {as: [0, keyword], required: true}
    lambda_: {as: [keyword], default: null}
    scale: {as: [keyword], default: null}
    saturation: {as: [keyword], default: 0.1}
    normalize: {as: [keyword], default: balance}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  transfer:
    image: {as: [0, keyword], required: true}
    from_: {as: [keyword], default: linear}
    to: {as: [keyword], default: linear}
    invert: {as: [keyword], default: false}
    black: {as: [keyword], default: 95.0}
    white: {as: [keyword], default: 685.0}
    gamma: {as: [keyword], default: 0.6}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  unfade:
    image: {as: [0, keyword], required: true}
    neutral: {as: [keyword], default: null}
    base: {as: [keyword], default: null}
    negative: {as: [keyword], default: false}
    scope: {as: [keyword], default: image}
    strength: {as: [keyword], default: 1.0}
    max_gain: {as: [keyword], default: null}
    keep_hue: {as: [keyword], default: false}
    keep_mean: {as: [keyword], default: false}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
classes:
  BatchError:
    bases: [BigenhanceError, Exception, BaseException]
    arguments:
      message: {as: [0, keyword], required: true}
      summary: {as: [1, keyword], default: null}
  BigenhanceError:
    bases: [Exception, BaseException]
    arguments: {}
  InputError:
    bases: [BigenhanceError, ValueError, Exception, BaseException]
    arguments: {}
bigenhance.steps:
  Image:
    shape: {}
    picture: {}
    channels: {}
    tile: {}
    integers: {}
    gaps: {}
    gather:
      name: {as: [1, keyword], required: true}
      summarise: {as: [2, keyword], required: true}
      merge: {as: [3, keyword], required: true}
      halo: {as: [keyword], default: 0}
      where: {as: [keyword], default: null}
      within: {as: [keyword], default: null}
      planes: {as: [keyword], default: 0}
      size: {as: [keyword], default: 0}
    sample:
      name: {as: [1, keyword], required: true}
      rows: {as: [2, keyword], required: true}
      columns: {as: [3, keyword], required: true}
    map:
      transform: {as: [1, keyword], required: true}
      halo: {as: [keyword], default: 0}
      planes: {as: [keyword], default: 0}
      cost: {as: [keyword], required: true}
      rounds: {as: [keyword], default: false}
      pointwise: {as: [keyword], default: false}
    solve:
      name: {as: [1, keyword], required: true}
      function: {as: [2, keyword], required: true}
      size: {as: [keyword], default: 0}
      memory: {as: [keyword], default: 0}
    spread:
      name: {as: [1, keyword], required: true}
      function: {as: [2, keyword], required: true}
      count: {as: [3, keyword], required: true}
      size: {as: [keyword], default: 0}
    scope: {}
    pool:
      name: {as: [1, keyword], required: true}
      function: {as: [2, keyword], required: true}
      merge: {as: [3, keyword], required: true}
      own: {as: [4, keyword], required: true}
      size: {as: [keyword], default: 0}
      memory: {as: [keyword], default: 0}
    along:
      name: {as: [1, keyword], required: true}
      function: {as: [2, keyword], required: true}
      own: {as: [3, keyword], required: true}
      reach: {as: [keyword], required: true}
    steadied: {}
    steady:
      statistic: {as: [1, keyword], required: true}
    note:
      key: {as: [1, keyword], required: true}
      value: {as: [2, keyword], required: true}
  Later: {}
  Length: {}
  Step:
    name: {}
    compares_neighbours: {}
    compares_frames: {}
    recipe:
      image: {as: [1, keyword], required: true}
    savings: {}
    reduced:
      factor: {as: [1, keyword], required: true}
    caveat:
      factor: {as: [1, keyword], required: true}
      image: {as: [2, keyword], required: true}
    lengths: {}
    scope: {}
    strength: {}
    max_gain: {}
    keep_hue: {}
    keep_mean: {}
  Tile:
    window: {}
    samples: {}
    span: {}
    values:
      channel: {as: [1, keyword], required: true}
      window: {as: [2, keyword], default: null}
    crop:
      window: {as: [1, keyword], required: true}
    blank:
      window: {as: [1, keyword], required: true}
    ():
      window: {as: [0, keyword], required: true}
      samples: {as: [1, keyword], required: true}
      span: {as: [2, keyword], default: 'Span(black=0.0, white=1.0)'}
  Window:
    top: {}
    left: {}
    bottom: {}
    right: {}
    whole:
      shape: {as: [0, keyword], required: true}
    shape: {}
    slices: {}
    within:
      outer: {as: [1, keyword], required: true}
    overlap:
      other: {as: [1, keyword], required: true}
    moved:
      down: {as: [1, keyword], required: true}
      right: {as: [2, keyword], required: true}
    grown:
      halo: {as: [1, keyword], required: true}
      image: {as: [2, keyword], required: true}
    bands:
      count: {as: [1, keyword], required: true}
    split:
      piece: {as: [1, keyword], required: true}
    ():
      top: {as: [0, keyword], required: true}
      left: {as: [1, keyword], required: true}
      bottom: {as: [2, keyword], required: true}
      right: {as: [3, keyword], required: true}
  in_pixels:
    length: {as: [0, keyword], required: true}
    image: {as: [1, keyword], required: true}
commands:
  bigenhance:
    --version: {as: [--version], takes: [nothing], default: false}
    --install-completion: {as: [--install-completion], takes: [nothing], default: null}
    --show-completion: {as: [--show-completion], takes: [nothing], default: null}
  run:
    argument 1: {required: true}
    --input: {as: [--input, -i], takes: [a value], default: null}
    --output: {as: [--output, -o], takes: [a value], default: null}
    --config: {as: [--config, -c], takes: [a value], default: null}
    --set: {as: [--set], takes: [a value, repeats], default: null}
    --overwrite: {as: [--overwrite], takes: [nothing], default: false}
  plan:
    argument 1: {required: true}
    --input: {as: [--input, -i], takes: [a value], default: null}
    --output: {as: [--output, -o], takes: [a value], default: null}
    --config: {as: [--config, -c], takes: [a value], default: null}
    --set: {as: [--set], takes: [a value, repeats], default: null}
    --overwrite: {as: [--overwrite], takes: [nothing], default: false}
  preview:
    argument 1: {required: true}
    --input: {as: [--input, -i], takes: [a value], default: null}
    --output: {as: [--output, -o], takes: [a value], default: preview.png}
    --config: {as: [--config, -c], takes: [a value], default: null}
    --set: {as: [--set], takes: [a value, repeats], default: null}
    --sweep: {as: [--sweep], takes: [a value, repeats], default: null}
    --frame: {as: [--frame], takes: [a value], default: null}
    --overwrite: {as: [--overwrite], takes: [nothing], default: false}
  report:
    argument 1: {required: true}
    --output: {as: [--output, -o], takes: [a value], default: report.html}
    --input: {as: [--input, -i], takes: [a value], default: null}
    --config: {as: [--config, -c], takes: [a value], default: null}
    --set: {as: [--set], takes: [a value, repeats], default: null}
    --overwrite: {as: [--overwrite], takes: [nothing], default: false}
  export:
    argument 1: {required: true}
    --output: {as: [--output, -o], takes: [a value], required: true}
    --input: {as: [--input, -i], takes: [a value], default: null}
    --overwrite: {as: [--overwrite], takes: [nothing], default: false}
  verify:
    argument 1: {required: true}
    --config: {as: [--config, -c], takes: [a value], default: null}
    --set: {as: [--set], takes: [a value, repeats], default: null}
  replay:
    argument 1: {required: true}
    --output: {as: [--output, -o], takes: [a value], required: true}
    --input: {as: [--input, -i], takes: [a value], default: null}
    --config: {as: [--config, -c], takes: [a value], default: null}
    --set: {as: [--set], takes: [a value, repeats], default: null}
    --overwrite: {as: [--overwrite], takes: [nothing], default: false}
  info:
    argument 1: {required: true}
    --json: {as: [--json], takes: [nothing], default: false}
    --premis: {as: [--premis], takes: [nothing], default: false}
    --set: {as: [--set], takes: [a value, repeats], default: null}
  list: {}
  schema: {}
pipeline:
  input:
    takes: [<object>, <null>]
    keys:
      path: {takes: [<string>, <null>], default: null}
      variable: {takes: [<string>, <array>, <null>], default: null}
      sequence: {takes: [<boolean>], default: false}
      region: {takes: [<array>, auto, <null>], default: null}
      outside: {takes: [copy, enhance], default: copy}
      dims: {takes: [<array>, <null>], default: null}
      range: {takes: [<array>, <null>], default: null}
      nodata: {takes: [<number>, <null>], default: null, range: [-.inf, .inf]}
      alpha_channel: {takes: [<boolean>, <null>], default: null}
      extra_channels: {takes: [pass, enhance], default: pass}
      absent_chunks: {takes: [fill, error], default: fill}
  steps: {takes: [<array>], required: true}
  shots: {takes: [<array>], default: []}
  temporal:
    takes: [<object>, <null>]
    keys:
      window: {takes: [<integer>], default: 1, range: [1, 1001]}
      cuts: {takes: [<array>, auto, <string>], default: auto}
  output:
    takes: [<object>, <null>]
    keys:
      path: {takes: [<string>, <null>], default: null}
      dtype: {takes: [uint8, uint16, float32, float64, <null>], default: null}
      tile: {takes: [<integer>], default: 2048, range: [8, 16384]}
      bits: {takes: [8, 10, 12, 16, <null>], default: null}
      pyramid: {takes: [<boolean>, <null>], default: null}
      quality: {takes: [<integer>], default: 92, range: [1, 100]}
      frame_rate: {takes: [<number>, <null>], default: null, range: [0.01, 1000]}
      md5: {takes: [<boolean>], default: false}
steps:
  ace:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
    alpha: {takes: [<number>], default: 5.0, range: [1, .inf]}
    weight: {takes: [inverse_distance, uniform, gaussian], default: inverse_distance}
    sigma: {takes: [<number>, <string>, <null>], default: null, range: [0, .inf]}
    method: {takes: [grid, levels, polynomial], default: grid}
    levels: {takes: [<integer>, <null>], default: null, range: [2, 65536]}
    cells: {takes: [<integer>, <null>], default: null, range: [1, .inf]}
    degree: {takes: [<integer>], default: 9, range: [1, 15]}
    normalize: {takes: [stretch, gray_world], default: stretch}
  screened_poisson:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
    lambda: {takes: [<number>, <null>], default: null, range: [0, 1000]}
    scale: {takes: [<number>, <string>, <null>], default: null, range: [0, .inf]}
    saturation: {takes: [<number>, <array>], default: 0.1, range: [0, 50]}
    normalize: {takes: [balance, paper], default: balance}
  retinex:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
    model: {takes: [land, horn, blake], default: land}
    lower: {takes: [<number>], default: 3.0, range: [0, .inf]}
    upper: {takes: [<number>, <null>], default: 20.0, range: [0, .inf]}
    channel_std: {takes: [<number>, <null>], default: 40.0, range: [0, .inf]}
    log: {takes: [<boolean>], default: false}
    normalize: {takes: [stretch, moments], default: stretch}
  msrcr:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
    small: {takes: [<number>, <string>], default: 15.0, range: [0, .inf]}
    medium: {takes: [<number>, <string>], default: 80.0, range: [0, .inf]}
    large: {takes: [<number>, <string>], default: 250.0, range: [0, .inf]}
    saturation: {takes: [<number>, <array>], default: 1.0, range: [0, 50]}
    mode: {takes: [channels, intensity], default: channels}
  hue_contrast:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
    contrast: {takes: [<number>], default: 2.0, range: [1, 100]}
    scale: {takes: [<number>, <string>], default: 5%, range: [0, .inf]}
    fidelity: {takes: [<number>], default: 0.1, range: [0, 1000000.0]}
    hue_coupling: {takes: [<number>], default: 10.0, range: [0.1, 10000.0]}
    offset_penalty: {takes: [<number>], default: 1.0, range: [0.1, 10000.0]}
    denoise: {takes: [<number>, <null>], default: null, range: [0, 4]}
  color_balance:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
    saturation: {takes: [<number>, <array>], default: 0.1, range: [0, 50]}
    mode: {takes: [channels, intensity], default: channels}
  equalize:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
  transfer:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
    from: {takes: [linear, srgb, cineon], default: linear}
    to: {takes: [linear, srgb, cineon], default: linear}
    invert: {takes: [<boolean>], default: false}
    black: {takes: [<number>], default: 95.0, range: [0, 1023]}
    white: {takes: [<number>], default: 685.0, range: [0, 1023]}
    gamma: {takes: [<number>], default: 0.6, range: [0.1, 10]}
  unfade:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
    neutral: {takes: [<array>, <null>], default: null}
    base: {takes: [<array>, <null>], default: null}
    negative: {takes: [<boolean>], default: false}
  deflicker:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
    window: {takes: [<integer>], default: 25, range: [3, 1001]}
  lut:
    scope: {takes: [image, shot, all], default: image}
    strength: {takes: [<number>], default: 1.0, range: [0, 1]}
    max_gain: {takes: [<number>, <null>], default: null, range: [1, .inf]}
    keep_hue: {takes: [<boolean>], default: false}
    keep_mean: {takes: [<boolean>], default: false}
    file: {takes: [<string>], required: true}
    sha256: {takes: [<string>, <null>], default: null}
    id: {takes: [<string>, <null>], default: null}
    interpolation: {takes: [tetrahedral, linear], default: tetrahedral}
steps without keys: [ace, screened_poisson, retinex, msrcr, hue_contrast, color_balance, equalize, transfer, unfade, deflicker]
config:
  cluster: {default kind: local}
  scratch: {takes: [<string>, <null>], default: null}
cluster:
  local:
    kind: {takes: [local], default: local}
    workers: {takes: [<integer>, <null>], default: null, range: [1, .inf]}
    threads_per_worker: {takes: [<integer>, <null>], default: null, range: [1, .inf]}
    memory_per_worker: {takes: [<integer>, <string>, <null>], default: null}
    dashboard_port: {takes: [<integer>], default: 0, range: [0, 65535]}
    wait: {takes: [<number>], default: 120, range: [0, .inf]}
  scheduler:
    kind: {takes: [scheduler], default: scheduler}
    address: {takes: [<string>], required: true}
    tls:
      takes: [<object>, <null>]
      default:
      keys:
        ca_file: {takes: [<string>], required: true}
        cert: {takes: [<string>], required: true}
        key: {takes: [<string>, <null>], default: null}
    wait: {takes: [<number>], default: 300, range: [0, .inf]}
  slurm: &id001
    kind: {takes: [slurm, pbs, sge, lsf, oar, moab, htcondor], required: true}
    workers: {takes: [<integer>], default: 1, range: [1, .inf]}
    max_workers: {takes: [<integer>, <null>], default: null, range: [1, .inf]}
    threads_per_worker: {takes: [<integer>, <null>], default: null, range: [1, .inf]}
    memory_per_worker: {takes: [<integer>, <string>, <null>], default: null}
    queue: {takes: [<string>, <null>], default: null}
    account: {takes: [<string>, <null>], default: null}
    walltime: {takes: [<string>], default: 01:00:00}
    lifetime: {takes: [<number>, <null>], default: null, range: [0, .inf]}
    directives: {takes: [<array>], default: []}
    prologue: {takes: [<array>], default: []}
    log_directory: {takes: [<string>, <null>], default: null}
    interface: {takes: [<string>, <null>], default: null}
    tls: {takes: [<boolean>, <null>], default: null}
    dashboard_port: {takes: [<integer>], default: 0, range: [0, 65535]}
    wait: {takes: [<number>], default: 86400, range: [0, .inf]}
  pbs: *id001
  sge: *id001
  lsf: *id001
  oar: *id001
  moab: *id001
  htcondor: *id001
shipped:
  pipeline: [ace, blake, color-negative, color_balance, copy, deflicker, equalize, faded-print-reel, faded-print-reel@1, faded-slide, faded-slide@1, haze, haze@1, horn, hue_contrast, land, log-negative, log-negative@1, msrcr, retinex, screened_poisson, uneven-document, uneven-document@1, unfade]
  config: [local, pbs, scheduler, slurm, workstation]
hashes:
  'steps: []': 81b5a810c9a6975436f89cc5428edc6fd4b08537a83579c555507e281a9cb1ef
  'steps: [ace]': c3a7fe1fc6cef40322283652f64e00a0aa401e2a5fd6697497dfc17e5523b312
  'steps: [screened_poisson]': 1ef18c4fd9d3ac3ab6d94bbc71f72f670b36c0d607eb74e6e8c00a947a702cb2
  'steps: [retinex]': c4ebffaabbe81f9a9621f94ad58028aa6ee9b9515661a73ace061acc292f55a5
  'steps: [hue_contrast]': c2af8dfba636800b85c70d972931834e048754f79c1c69c652b5ba4d1ca1dd99
  'steps: [color_balance]': 4e366bf0ab1e4334d4b30a4ad8118a946e24497ddbca2f40c54c96e7a4a47ecf
  'steps: [equalize]': e37931376bbed1f6f84ba17e5b1e3fdaeef675d683aea1580157bdeae979b865
  'steps: [transfer]': 6b6983e8612a2ce541b61883026660feebf50b90ebab386043c23d38cab18a11
  'steps: [ace: {alpha: 3, weight: gaussian, sigma: 20%, levels: 16, cells: 4}]': 74d6ac0cad7bd3b8cfb3b21a1f89b3ea6d3676a64e945d9d6104a9d9ad1396c7
  'steps: [ace: {method: polynomial, degree: 5, weight: uniform, normalize: gray_world}]': 25f53bf53af8762d675f9e22ed5319076b04816c536c5c1ec1708247078f23fd
  'steps: [ace: {method: levels, weight: gaussian, sigma: 4}]': 4fb57fb923697df373073be36ab2a156ff174a68349574f6c7812b4e3f19e9b6
  'steps: [screened_poisson: {lambda: 1e-3, saturation: [1, 2]}, screened_poisson: {scale: 10%}]': 341fa218553c84d68b250bb84012c290fdc79ee58857a707feebcf2897200070
  'steps: [retinex: {model: horn}]': 9ab64cebe9d678a6668c78ccfa2dae9c185bf6836b88193399a7c3d7f7294461
  'steps: [retinex: {model: blake, lower: 1, upper: null, channel_std: 30, log: true, normalize: moments}]': 235ccf6172bc7b390a8a9186327874b2a7ca6528ab9a7a8556a2ec47d7a53c6c
  'steps: [hue_contrast: {contrast: 3, scale: 4, fidelity: 1, hue_coupling: 5, offset_penalty: 2, denoise: 0}]': 2e597c03f948f76e90290cf1f971e330c396274ef249e4f7a52a33689ca73652
  'steps: [color_balance: {saturation: [0.5, 2], mode: intensity}, equalize]': 0e3711c86427f5f49a4ae8e0115527b29709707cb9cf14c21a57c6163814a398
  'steps: [transfer: {from: cineon, to: srgb, invert: true, black: 90, white: 700, gamma: 0.5}]': 98b1050ba38282b9d8f4a8c2140e56642be4910d8dcbb6b4e3eb727927b140ff
  '{input: {region: [1, 2, 15, 18], dims: [y, x, c], range: [10, 240], nodata: 0, alpha_channel: false}, steps: []}': 39d72f1d5740710c5d9029d7baff48e2299a99cee43d2e9554db695d8e3fe057
  ? '{input: {path: 0.zarr, variable: image, absent_chunks: error}, steps: [], output: {path: a.zarr, dtype: float32, tile: 16}}'
  : 1af2f9480bc2fadbf34d2b7ee5a95a029903734cc5086d5aa906b53898259678
  '{input: {path: frames/0.tif}, steps: [], output: {path: b.tif, dtype: uint16, pyramid: true, md5: true}}': 4dd98b7fec70103eafbcb12367a7b5bc800511289ed0d90d1acbb7f211d8706a
  '{input: {path: frames/0.tif}, steps: [], output: {path: c.jpg, quality: 80}}': 5b7a48c5bdccf60e6756146dd9dd5f5882caabd944b617275e7d3352a0424590
  ? '{input: {path: frames, sequence: true, region: auto}, steps: [color_balance], temporal: {window: 3}, output: {path: d.zarr}}'
  : f707a3cba7da8c322e3c2a8e065d9486218952aa86161d74f497c78e0cfaaee3
  '{input: {path: frames/%d.tif}, steps: [], temporal: {window: 4, cuts: [2]}, output: {path: e/%d.dpx, bits: 10}}': 4ef9126f74243c027d1a14b959633738d589cdb1590a85e570f048b33e8e9459
  'steps: [unfade, deflicker]': 72023d7b20553ce63cd4353b6416e979ce91fe918a9b8d6f767d91396cd6a629
  'steps: [unfade: {neutral: [1, 2, 5, 6], base: [0.9, 0.8, 0.7], negative: true}]': b17f5ec8d36531eab27d7ff9053530231c7395685c9143e12271f2ee143e223c
  'steps: [msrcr]': c7d8b1e1b95ee4f842164321a7edc5b5cc7b5eee39c47b2ae36bfcb394310c40
  'steps: [msrcr: {mode: intensity}]': 08621a036518d9fbb62ccec3cb6cce9b2f824a4937001105247c02ea85475d8e
  'steps: [lut: {file: look.cube, interpolation: linear}]': 446f47c2ad523dcaff6d8f880cd5ca312cf7951399c8975908dfb88efccb11be
  'steps: [ace: {strength: 0.5, max_gain: 2, keep_hue: true, keep_mean: true}]': 9c6f7bf83b31e0e771b27f12c2c4aa785ac30f74731c0f43cd94b180cd827193
  '{input: {region: auto, outside: enhance, extra_channels: enhance}, steps: [equalize]}': 3edbbf9a10befa09472241caf0fc6e9424eb67e49b3ad44454f1fb9aa3eb1703
  ? '{input: {path: frames/%d.tif}, steps: [ace: {scope: shot}, unfade: {scope: all}, deflicker: {window: 3}], output: {path: f.mkv, frame_rate: 18}}'
  : 4f6d9db97cae9e8ab9471d7d555c9d0f5ffa156bf006a4f2d0dd84b47cccf66d
  ? '{input: {path: frames/%d.tif}, steps: [unfade], shots: [{frames: [0, 0], set: {unfade: {strength: 0.5}}}, {frames: [2, 2], steps: [equalize]}], output: {path: g.zarr}}'
  : 12de3201422fc625b57bc9d1512f78c6c6c412f275bdc7d7c63aaddc6446f17c
record:
  .: [format, version, run_id, started, finished, history, pipeline, pipeline_hash, input, output, region, cuts, pooled, statistics, software, step_packages, cluster, stages, notices, record_sha256]
  .input: [location, format, variable, dims, shape, dtype, bits, alpha_channel, nodata, bytes, parts, sha256, fingerprint, provenance]
  .output: [location, format, dims, shape, dtype, bits, alpha_channel, nodata, sha256, pixels_sha256, tile_sha256, file_sha256, metadata_sha256, data_files, data_bytes, entries]
  .output.metadata_sha256: [image/zarr.json, zarr.json#bigenhance, zarr.json#ome, frame/c/0, frame/zarr.json]
  .statistics[]: [input_range, steps]
  .software: [bigenhance, python, av, dask, distributed, imagecodecs, llvmlite, numba, numcodecs, numpy, opencolorio, pillow, scipy, tifffile, zarr, platform]
  .cluster: [kind, address, tls, workers]
  .cluster.workers: [count, threads, memory, in_process]
  .stages[]: [name, tasks, resumed, seconds]
  .statistics[].steps[]: [ace, screened_poisson, retinex, hue_contrast, color_balance, equalize, transfer, unfade, deflicker, msrcr, lut]
  .statistics[].steps[].ace: [grid, levels, input_extremes, stretch_bounds, warning, sigma_pixels, polynomial, convolution, strength, mean_kept_by]
  .statistics[].steps[].ace.grid: [kind, cells, one_pixel_in, halo]
  .statistics[].steps[].screened_poisson: [lambda, bounds_before, convolution, bounds_after, warning]
  .statistics[].steps[].screened_poisson.convolution: [method]
  .statistics[].steps[].retinex: [input_moments, thresholds, convolution, stretch_bounds, warning, output_moments]
  .statistics[].steps[].retinex.convolution: [method]
  .statistics[].steps[].hue_contrast: [sigma_pixels, grid, input_contrast, noise, total_variation, gain, contrast_reached, warning]
  .statistics[].steps[].hue_contrast.grid: [kind, cells]
  .statistics[].steps[].color_balance: [bounds, warning]
  .statistics[].steps[].equalize: [warning]
  .statistics[].steps[].ace.polynomial: [coefficients, largest_error]
  .statistics[].steps[].ace.convolution: [method]
  .statistics[].steps[].transfer: [encoding]
  .statistics[].steps[].unfade: [curves, warning]
  .statistics[].steps[].unfade.curves: [lightest, darkest, white, black, bulge]
  .statistics[].steps[].deflicker: [gains, warning]
  .statistics[].steps[].msrcr: [sigma_pixels, convolution, bounds, warning]
  .statistics[].steps[].msrcr.convolution: [method]
  .pooled[]: [name, over, sampled, value]
  .pooled[].value: [dtype, shape, values]
summary:
  .: [written, up_to_date, failures]
summary of BatchError:
  .: [written, up_to_date, failures]
  .failures[]: [input, output, error]
bigenhance-failures.json:
  .: [written, up_to_date, failures, batch]
  .failures[]: [input, output, error]
