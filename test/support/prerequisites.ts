import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const TESTS = fileURLToPath(new URL('..', import.meta.url));

/** These define the words below or start only other people's programs, so importing them shows no need. */
const NEUTRAL = ['needs.ts', 'services.js', 'tokens.ts'].map((name) => join(TESTS, 'support', name));

const SIGNS = {
  // Another process has no aliases, so it finds `gatepack` in the build.
  build: /child_process|worker_threads|\bdist\b/,
  postgres: /\b(?:withPostgres|databaseUrl|newPool|newSchema)\b/,
  redis: /\b(?:withRedis|redisUrl|REDIS_CLIENTS)\b/,
};

function helpersOf(file, text) {
  return Array.from(text.matchAll(/(?:from |import\(?\s*)'(\.[^']*)'/g), ([, path]) => join(dirname(file), path))
    .flatMap((path) => [path, path.replace(/\.js$/, '.ts')])
    .filter((path) => path.startsWith(TESTS) && !NEUTRAL.includes(path) && existsSync(path));
}

/** What some test files need, as `{ build, postgres, redis }`, going by their text and that of their helpers. */
export function prerequisitesOf(testFiles) {
  const files = new Set(testFiles);
  const needs = { build: false, postgres: false, redis: false };
  for (const file of files) {
    const text = readFileSync(file, 'utf8');
    for (const [name, sign] of Object.entries(SIGNS)) needs[name] ||= sign.test(text);
    for (const helper of helpersOf(file, text)) files.add(helper);
  }
  return needs;
}
