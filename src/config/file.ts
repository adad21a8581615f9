import { readDataFile } from '../codec/data-file.js';
import { configError } from './tree.js';

export function readConfigFile(path: string): Promise<unknown> {
  return readDataFile(path, {
    // Every value stays text, so a password such as 0123 keeps its digits.
    yamlSchema: 'failsafe',
    jsonLimits: { maxDepth: 32, numbers: 'exact', uniqueKeys: true },
    fail: (message) => configError(path, message),
  });
}
