// What the server sends. `session.py`, `document.py` and `controls.py` make these.

/** Top, left, bottom and right, in stored pixels. */
type Box = [number, number, number, number];
/** The index of a batch's image, and of its frame. */
type Place = [number, number];
type Side = "before" | "after";
type Keys = Record<string, unknown>;
type Point = { x: number; y: number };

interface Reel {
  frames: number;
  rate: number;
  number: number;
  shot: [number, number] | null;
  shotNumbers: [number, number];
  cuts: number[];
}

interface Picture {
  id: string;
  height: number;
  width: number;
  orientation: number;
  region: Box | null;
  reel: Reel | null;
}

interface StripItem {
  label: string;
  place: Place;
  stock: number | null;
  concerns: string[];
  picture: number | null;
}

interface StripFacts {
  kind: "image" | "shot";
  count: number;
  current: number;
  first: number;
  items: StripItem[];
  checked: number;
  marked: Place[];
}

interface Status {
  version: number;
  settings: number;
  place: Place;
  name: string;
  image: Picture | null;
  exactPixels: number;
  progress: [string, number] | null;
  error: string | null;
  notices: string[];
  concerns: string[];
  strip: StripFacts | null;
}

interface Control {
  key: string;
  kind: "patch" | "file" | "switch" | "choice" | "colour" | "number" | "text";
  default: unknown;
  help: string;
  choices: unknown[];
  slider: [number, number] | null;
  whole: boolean;
  shared: boolean;
}

interface StepKind {
  name: string;
  summary: string;
  needs: string[];
  keys: Control[];
}

interface Step {
  name: string;
  keys: Keys;
  on: boolean;
  origin: number | null;
}

interface Shot {
  frames: [number, number];
  set?: Record<string, Keys>;
  steps?: unknown[];
}

interface Draft {
  input: Keys;
  steps: Step[];
  shots: Shot[];
  temporal: Keys;
}

interface PipelineFile {
  draft: Draft;
  saved: Draft | null;
  path: string;
  exists: boolean;
  command: string;
  files: string[];
}

interface Opening {
  pipeline: PipelineFile | null;
  steps: StepKind[];
  input: Control[];
}
