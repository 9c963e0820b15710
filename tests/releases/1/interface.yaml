names: [BatchError, BigenhanceError, InputError, __version__, ace, color_balance, equalize, hue_contrast, retinex, run, screened_poisson, transfer]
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
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  color_balance:
    image: {as: [0, keyword], required: true}
    saturation: {as: [keyword], default: 0.1}
    mode: {as: [keyword], default: channels}
    dims: {as: [keyword], default: null}
    range: {as: [keyword], default: null}
    nodata: {as: [keyword], default: null}
    alpha_channel: {as: [keyword], default: null}
    tile: {as: [keyword], default: 2048}
  equalize:
    image: {as: [0, keyword], required: true}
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
commands:
  bigenhance:
    --version: {as: [--version], takes: [nothing], default: false}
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
  schema: {}
pipeline:
  input:
    takes: [<object>, <null>]
    keys:
      path: {takes: [<string>, <null>], default: null}
      variable: {takes: [<string>, <array>, <null>], default: null}
      sequence: {takes: [<boolean>], default: false}
      region: {takes: [<array>, auto, <null>], default: null}
      dims: {takes: [<array>, <null>], default: null}
      range: {takes: [<array>, <null>], default: null}
      nodata: {takes: [<number>, <null>], default: null, range: [-.inf, .inf]}
      alpha_channel: {takes: [<boolean>, <null>], default: null}
      absent_chunks: {takes: [fill, error], default: fill}
  steps: {takes: [<array>], required: true}
  temporal:
    takes: [<object>, <null>]
    keys:
      window: {takes: [<integer>], default: 1, range: [1, 1001]}
      cuts: {takes: [<array>, auto], default: auto}
  output:
    takes: [<object>, <null>]
    keys:
      path: {takes: [<string>, <null>], default: null}
      dtype: {takes: [uint8, uint16, float32, float64, <null>], default: null}
      tile: {takes: [<integer>], default: 2048, range: [8, 16384]}
      bits: {takes: [8, 10, 12, 16, <null>], default: null}
      pyramid: {takes: [<boolean>, <null>], default: null}
      quality: {takes: [<integer>], default: 92, range: [1, 100]}
      md5: {takes: [<boolean>], default: false}
steps:
  ace:
    alpha: {takes: [<number>], default: 5.0, range: [1, .inf]}
    weight: {takes: [inverse_distance, uniform, gaussian], default: inverse_distance}
    sigma: {takes: [<number>, <string>, <null>], default: null, range: [0, .inf]}
    method: {takes: [grid, levels, polynomial], default: grid}
    levels: {takes: [<integer>, <null>], default: null, range: [2, 65536]}
    cells: {takes: [<integer>, <null>], default: null, range: [1, .inf]}
    degree: {takes: [<integer>], default: 9, range: [1, 15]}
    normalize: {takes: [stretch, gray_world], default: stretch}
  screened_poisson:
    lambda: {takes: [<number>, <null>], default: null, range: [0, 1000]}
    scale: {takes: [<number>, <string>, <null>], default: null, range: [0, .inf]}
    saturation: {takes: [<number>, <array>], default: 0.1, range: [0, 50]}
  retinex:
    model: {takes: [land, horn, blake], default: land}
    lower: {takes: [<number>], default: 3.0, range: [0, .inf]}
    upper: {takes: [<number>, <null>], default: 20.0, range: [0, .inf]}
    channel_std: {takes: [<number>, <null>], default: 40.0, range: [0, .inf]}
    log: {takes: [<boolean>], default: false}
    normalize: {takes: [stretch, moments], default: stretch}
  hue_contrast:
    contrast: {takes: [<number>], default: 2.0, range: [1, 100]}
    scale: {takes: [<number>, <string>], default: 5%, range: [0, .inf]}
    fidelity: {takes: [<number>], default: 0.1, range: [0, 1000000.0]}
    hue_coupling: {takes: [<number>], default: 10.0, range: [0.1, 10000.0]}
    offset_penalty: {takes: [<number>], default: 1.0, range: [0.1, 10000.0]}
    denoise: {takes: [<number>, <null>], default: null, range: [0, 4]}
  color_balance:
    saturation: {takes: [<number>, <array>], default: 0.1, range: [0, 50]}
    mode: {takes: [channels, intensity], default: channels}
  equalize: {}
  transfer:
    from: {takes: [linear, srgb, cineon], default: linear}
    to: {takes: [linear, srgb, cineon], default: linear}
    invert: {takes: [<boolean>], default: false}
    black: {takes: [<number>], default: 95.0, range: [0, 1023]}
    white: {takes: [<number>], default: 685.0, range: [0, 1023]}
    gamma: {takes: [<number>], default: 0.6, range: [0.1, 10]}
steps without keys: [ace, screened_poisson, retinex, hue_contrast, color_balance, equalize, transfer]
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
  pipeline: [ace, blake, color_balance, equalize, faded-print-reel, faded-slide, haze, horn, hue_contrast, land, log-negative, retinex, screened_poisson, uneven-document]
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
record:
  .: [format, version, run_id, started, finished, history, pipeline, pipeline_hash, input, output, region, cuts, statistics, software, cluster, stages, notices]
  .input: [location, format, variable, dims, shape, dtype, bits, alpha_channel, nodata, bytes, parts, sha256, fingerprint, provenance]
  .output: [location, format, dims, shape, dtype, bits, alpha_channel, nodata, sha256, pixels_sha256, tile_sha256, file_sha256, data_files, data_bytes, entries]
  .statistics[]: [input_range, steps]
  .software: [bigenhance, python, dask, distributed, imagecodecs, llvmlite, numba, numcodecs, numpy, pillow, scipy, tifffile, zarr, platform]
  .cluster: [kind, address, tls, workers]
  .cluster.workers: [count, threads, memory, in_process]
  .stages[]: [name, tasks, resumed, seconds]
  .statistics[].steps[]: [ace, screened_poisson, retinex, hue_contrast, color_balance, equalize, transfer]
  .statistics[].steps[].ace: [grid, levels, input_extremes, stretch_bounds, sigma_pixels, polynomial, convolution]
  .statistics[].steps[].ace.grid: [kind, cells, one_pixel_in, halo]
  .statistics[].steps[].screened_poisson: [lambda, bounds_before, convolution, bounds_after]
  .statistics[].steps[].screened_poisson.convolution: [method]
  .statistics[].steps[].retinex: [input_moments, thresholds, convolution, stretch_bounds, output_moments]
  .statistics[].steps[].retinex.convolution: [method]
  .statistics[].steps[].hue_contrast: [sigma_pixels, grid, input_contrast, noise, total_variation, gain, contrast_reached, warning]
  .statistics[].steps[].hue_contrast.grid: [kind, cells]
  .statistics[].steps[].color_balance: [bounds]
  .statistics[].steps[].ace.polynomial: [coefficients, largest_error]
  .statistics[].steps[].ace.convolution: [method]
  .statistics[].steps[].transfer: [encoding]
summary:
  .: [written, up_to_date, failures]
summary of BatchError:
  .: [written, up_to_date, failures]
  .failures[]: [input, output, error]
bigenhance-failures.json:
  .: [written, up_to_date, failures]
  .failures[]: [input, output, error]
