import { samplesUnder } from '../package/samples.js';

const AsyncFunction = (async () => {}).constructor;

/** Runs a sample from the manual, with the names that it takes for granted. */
export function runSample(page, heading, scope, index = 0) {
  return AsyncFunction(...Object.keys(scope), samplesUnder(page, heading)[index])(...Object.values(scope));
}
