// Edits to a pipeline's `shots` and cuts. Frames go by their numbers here, as in the file.

/** The range with its own settings that holds a frame. @param {Draft} draft @param {Reel} reel */
export function shotOf(draft, { number }) {
  return draft.shots.find(({ frames }) => frames[0] <= number && number <= frames[1]);
}

/** Change a step's keys for the current shot alone.
 * @param {Draft} draft @param {Reel} reel @param {string} step @param {(keys: Keys) => void} change */
export function editShot(draft, reel, step, change) {
  const shot = shotOf(draft, reel) ?? addShot(draft, reel);
  shot.set ??= {};
  shot.set[step] ??= {};
  change(shot.set[step]);
  tidyShots(draft);
}

/** Leave the current shot as it is, or give it the reel's steps again.
 * @param {Draft} draft @param {Reel} reel @param {boolean} isLeft */
export function leaveShot(draft, reel, isLeft) {
  const shot = shotOf(draft, reel) ?? addShot(draft, reel);
  delete shot.set;
  if (isLeft) shot.steps = [];
  else delete shot.steps;
  tidyShots(draft);
}

/** Drop settings that are empty, or are for a step that is gone. @param {Draft} draft */
export function tidyShots(draft) {
  const names = draft.steps.map((step) => step.name);
  for (const { set = {} } of draft.shots) {
    for (const [name, keys] of Object.entries(set)) {
      if (!names.includes(name) || !Object.keys(keys).length) delete set[name];
    }
  }
  draft.shots = draft.shots.filter((shot) => shot.steps || Object.keys(shot.set ?? {}).length);
}

/** Start a shot at the current frame or, if one starts there, join it to the one before.
 * @param {Draft} draft @param {Reel} reel */
export function toggleCut(draft, reel) {
  const { number, cuts } = reel;
  const others = cuts.filter((cut) => cut !== number);
  draft.temporal.cuts =
    others.length < cuts.length ? others : [...cuts, number].sort((a, b) => a - b);
}

/** Whether a cut at the current frame is the edge of a range with its own settings.
 * @param {Draft} draft @param {Reel} reel */
export function isFixedCut(draft, { number }) {
  return draft.shots.some(({ frames }) => frames[0] === number || frames[1] + 1 === number);
}

/** @param {Draft} draft @param {Reel} reel @returns {Shot} */
function addShot(draft, reel) {
  const shot = { frames: reel.shotNumbers };
  const later = draft.shots.findIndex(({ frames }) => frames[0] > reel.number);
  draft.shots.splice(later < 0 ? draft.shots.length : later, 0, shot);
  return shot;
}
